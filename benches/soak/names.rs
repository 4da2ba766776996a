//! A network of the soak's own, in which a name server can have port 53.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Record, RecordType};

use super::{Outcome, trouble};

/// The variable that is set inside the namespaces.
const INSIDE: &str = "SOAK_SEALED";
const SET_UP: &str = r#"PATH=$PATH:/usr/sbin && ip link set lo up &&
    conf=$(mktemp) && echo "nameserver 127.0.0.1" > "$conf" &&
    mount --bind "$conf" /etc/resolv.conf && rm "$conf" && exec "$@""#;

/// Starts this program anew in namespaces with a name server. False if the system allows none.
pub fn seal_and_serve() -> Outcome<bool> {
    if env::var_os(INSIDE).is_some() {
        let socket = UdpSocket::bind("127.0.0.1:53")?;
        thread::spawn(move || serve(&socket));
        return Ok(true);
    }
    let sealed = || {
        let mut unshare = Command::new("unshare");
        unshare.args([
            "--map-root-user",
            "--net",
            "--mount",
            "sh",
            "-c",
            SET_UP,
            "sh",
        ]);
        unshare
    };
    if sealed()
        .arg("true")
        .status()
        .is_ok_and(|status| status.success())
    {
        Err(sealed()
            .arg(env::current_exe()?)
            .args(env::args_os().skip(1))
            .env(INSIDE, "1")
            .exec()
            .into())
    } else {
        Ok(false)
    }
}

/// `HOST.N.test` is 127.0.0.N for two seconds, and `HOST.moving.test` the origin that fails over.
/// `silent` gets no response, and no other name exists.
fn serve(socket: &UdpSocket) -> Outcome {
    let mut query = [0; 512];
    let mut losses = trouble::Losses::default();
    loop {
        let (length, client) = socket.recv_from(&mut query)?;
        let query = Message::from_vec(query.get(..length).unwrap_or_default())?;
        let question = query.queries.first().ok_or("no question")?.clone();
        let mut response = query.into_response();
        let name = question.name().to_ascii();
        let address = match name.split('.').nth(1).unwrap_or_default() {
            "silent" => continue,
            _ if losses.loses(&name) => continue,
            "moving" => Some(trouble::current_address()),
            label => label
                .parse()
                .ok()
                .map(|last| Ipv4Addr::new(127, 0, 0, last)),
        };
        response.metadata.recursion_available = true;
        match address {
            None => response.metadata.response_code = ResponseCode::NXDomain,
            Some(address) if question.query_type() == RecordType::A => {
                response.add_answer(Record::from_rdata(
                    question.name().clone(),
                    2,
                    address.into(),
                ));
            }
            Some(_) => {}
        }
        socket.send_to(&response.to_vec()?, client)?;
    }
}
