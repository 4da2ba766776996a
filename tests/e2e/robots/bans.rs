//! Traps and bans.

use super::*;

#[test]
fn a_trap_bans_its_own_address_and_no_other() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&["--robot-ban=1h", "--access-log", "-v"]);
    let status = |client: &[&str]| camod.get_with(&origin.url("/"), client).status;
    let trap = camod.trap_of(&[ROBOT, HERE]);

    // A robot that posts its trap as an image catches nobody.
    camod
        .request("GET", &trap, &[BROWSER, THERE])
        .assert_refused(403, "Bad Signature");
    assert_eq!(
        [status(&[ROBOT, HERE]), status(&[BROWSER, THERE])],
        [200, 200]
    );
    // Not even at its own address, once a person has that.
    for sign_of_a_page in [
        "Sec-Fetch-Site: cross-site",
        "Accept: image/*",
        "Referer: http://a.example/",
    ] {
        camod
            .request("GET", &trap, &[BROWSER, HERE, sign_of_a_page])
            .assert_refused(403, "Bad Signature");
    }
    // Nor can a page read its visitor's.
    assert_eq!(
        camod.robots_txt(&[BROWSER, THERE, "Origin: null"]),
        "User-agent: *\nDisallow:\n"
    );

    camod
        .request("GET", &trap.replace('/', "//"), &[ROBOT, HERE])
        .assert_forbidden();
    let forged = "X-Forwarded-For: 198.51.100.1, 192.0.2.1";
    let clients = [
        [ROBOT, HERE],
        [BROWSER, HERE],
        [ROBOT, forged],
        [ROBOT, THERE],
    ];
    assert_eq!(clients.map(|client| status(&client)), [403, 403, 403, 200]);
    assert!(camod.robots_txt(&[ROBOT, HERE]).contains("Disallow: /\n"));
    assert_eq!(camod.request("GET", "/healthcheck", &[HERE]).status, 200);
    camod.logged_after("robot_banned");
    assert!(!camod.log().contains(trap.rsplit('/').next().unwrap()));
}

#[test]
fn a_trap_depends_on_the_key_and_outlasts_its_rotation() {
    let scratch = Scratch::new();
    let old = behind_a_proxy(&["--robot-ban=1h"]).trap_of(&[HERE]);
    let camod = behind_a_proxy(&[
        "--robot-ban=1h",
        "--key=new",
        "--key-file",
        &scratch.write("keys", KEY),
    ]);
    assert_ne!(camod.trap_of(&[HERE]), old);
    camod.request("GET", &old, &[HERE]).assert_forbidden();
}

#[test]
fn a_ban_ends() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&["--robot-ban=3s"]);
    camod.fall_into_the_trap(&[ROBOT, HERE]);
    camod
        .get_with(&origin.url("/"), &[ROBOT, HERE])
        .assert_forbidden();
    eventually("the end of the ban", || {
        camod.get_with(&origin.url("/"), &[ROBOT, HERE]).status == 200
    });
}

#[test]
fn a_listed_proxy_and_an_allowed_address_are_never_banned_but_an_allowed_name_is() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "allow agent friendly\nallow address 192.0.2.1\n");
    let camod = behind_a_proxy(&["--robot-ban=1h", "--robot-rules", &rules]);
    for (client, status) in [
        (&[ROBOT][..], 200),
        (&[ROBOT, HERE], 200),
        (&[FRIEND, THERE], 403),
    ] {
        camod.fall_into_the_trap(client);
        assert_eq!(
            camod.get_with(&origin.url("/"), client).status,
            status,
            "{client:?}"
        );
    }
}

#[test]
fn an_unlisted_proxy_is_neither_believed_nor_banned_and_is_warned_of_once() {
    let origin = Origin::with_png();
    let camod = Camod::start(&["--robot-ban=1h", "--trusted-proxy=127.0.0.2"]);
    assert_eq!(camod.trap_of(&[HERE]), camod.trap_of(&[THERE]));
    camod.fall_into_the_trap(&[ROBOT, HERE]);
    camod.fall_into_the_trap(&[ROBOT]);
    for client in [&[ROBOT, THERE][..], &[ROBOT]] {
        camod.get_with(&origin.url("/"), client).assert_png();
    }
    camod.logged_after("looks like a load balancer");
    assert_eq!(
        camod
            .log()
            .matches("127.0.0.1 looks like a load balancer")
            .count(),
        1
    );
}

#[test]
fn a_second_balancer_behind_a_listed_one_loses_no_reader() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&["--robot-ban=1h"]);
    for balancer in ["10.0.0.1", "203.0.113.1"] {
        let through = |client| format!("X-Forwarded-For: {client}, {balancer}");
        camod.fall_into_the_trap(&[ROBOT, &through("192.0.2.1")]);
        let reader = [BROWSER, &through("198.51.100.1")];
        camod.get_with(&origin.url("/"), &reader).assert_png();
    }
    let private = [ROBOT, "X-Forwarded-For: 10.0.0.1"];
    camod.fall_into_the_trap(&private);
    camod.get_with(&origin.url("/"), &private).assert_png();
}

#[test]
fn behind_our_nginx_a_ban_holds_on_every_replica_for_the_robot_alone() {
    if !installed(&["nginx"]) {
        return;
    }
    let robot = "192.0.2.81";
    let person = "192.0.2.82";
    let origin = Origin::with_png();
    for count in [1, 3] {
        let replicas: Vec<_> = (0..count)
            .map(|_| behind_a_proxy(&["--robot-ban=1h"]))
            .collect();
        let addresses: Vec<_> = replicas
            .iter()
            .map(|replica| replica.address.clone())
            .collect();
        let nginx = Nginx::start("127.0.0.80", &addresses);
        // So many that each replica gets some.
        let images: Vec<_> = (0..40)
            .map(|image| sign(&origin.url(&format!("/{image}"))))
            .collect();
        nginx.get_as(robot, &images[0], &[ROBOT]).assert_png();

        // The robot claims the person's address.
        let disguised = [ROBOT, &format!("X-Forwarded-For: {person}")];
        let robots_txt = nginx.get_as(robot, "/robots.txt", &disguised).text();
        let trap = robots_txt.split_whitespace().last().unwrap();
        nginx.get_as(robot, trap, &disguised).assert_forbidden();

        for image in &images {
            nginx.get_as(robot, image, &disguised).assert_forbidden();
            nginx.get_as(robot, image, &[BROWSER]).assert_forbidden();
            nginx.get_as(person, image, &[BROWSER]).assert_png();
        }
    }
    let leaks = |request: &Headers| request.header("x-forwarded-for").is_some();
    assert!(!origin.requests().iter().any(leaks));
}
