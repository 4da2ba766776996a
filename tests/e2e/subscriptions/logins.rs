//! Who gets the passwords of a list and of an egress proxy, as a download is redirected.

use super::*;

const LOGIN: Option<&str> = Some("Basic bWU6c2VjcmV0");

fn headers(server: &Origin, name: &str) -> Vec<Option<String>> {
    let requests = server.requests();
    let values = requests.iter().map(|request| request.header(name));
    values.map(|value| value.map(String::from)).collect()
}

#[test]
fn a_lists_password_stays_with_its_host() {
    let cdn = Origin::redirecting_or("127.0.0.2", list_of("/a", &[]));
    let own = Origin::redirecting_or("127.0.0.1", Vec::new());
    let url = own.to(&own.to(&cdn.to("/list")));
    Camod::start(&["--filter-ruleset", &url.replacen("//", "//me:secret@", 1)]);
    assert_eq!(
        headers(&own, "authorization"),
        vec![LOGIN.map(String::from); 2]
    );
    assert_eq!(headers(&cdn, "authorization"), [None, None]);
}

#[test]
fn an_egress_proxy_gets_its_password_for_each_host_and_no_origin_does() {
    let cdn = Origin::redirecting_or("127.0.0.2", list_of("/a", &[]));
    let to_the_cdn = cdn.to("/list");
    let proxy = Origin::new(move |request, out| match request.target() {
        "http://lists.test/" => out.write_all(&redirect("http://img.test/", &[])),
        _ => out.write_all(&redirect(&to_the_cdn, &[])),
    });
    let variables = [("HTTP_PROXY", &*format!("me:secret@{}", proxy.address))];
    if Camod::start_with_names(&["--filter-ruleset=http://lists.test/"], &variables).is_some() {
        let logins = headers(&proxy, "proxy-authorization");
        assert_eq!(logins, vec![LOGIN.map(String::from); 2]);
        assert_eq!(headers(&cdn, "proxy-authorization"), [None, None]);
    }
}

#[test]
fn a_list_cannot_lead_an_egress_proxy_to_a_private_name() {
    for to in ["http://inside.test/", "http://grafana/"] {
        let proxy = Origin::responding(redirect(to, &[]));
        let flags = ["--filter-ruleset=http://lists.test/"];
        if let Some(mut camod) = Camod::spawn_with_names(&flags, &[("HTTP_PROXY", &proxy.url(""))])
        {
            assert_eq!((camod.exit_code(), proxy.requests().len()), (Some(1), 1));
            assert!(camod.log().contains("may not be dialled"));
        }
    }
}
