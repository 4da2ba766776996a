//! A real nginx, with deploy/nginx/camod.conf.

use std::net::{SocketAddr, TcpListener, TcpStream};

use super::{Daemon, Response, Scratch, TIMEOUT, clean_command, eventually};

/// An address on which nothing listens. If no other test uses the host, it stays free.
pub fn free_address(host: &str) -> SocketAddr {
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap()
}

pub struct Nginx {
    address: SocketAddr,
    _process: Daemon,
    _scratch: Scratch,
}

impl Nginx {
    /// Changes only the file's addresses, and takes the `#` off a server line for each further replica.
    pub fn start(host: &str, replicas: &[String]) -> Self {
        let address = free_address(host);
        let scratch = Scratch::new();
        let mut site = include_str!("../../../deploy/nginx/camod.conf")
            .replace("listen 80;", &format!("listen {address};"));
        let lines = [
            "server 127.0.0.1:8080 ",
            "#server 127.0.0.1:8081 ",
            "#server 127.0.0.1:8082 ",
        ];
        for (line, replica) in lines.iter().zip(replicas) {
            assert!(site.contains(line), "{line}");
            site = site.replace(line, &format!("server {replica} "));
        }
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {folders}
             set_real_ip_from 127.0.0.0/8; real_ip_header Client-Address;\n{site} }}"
        );
        let mut command = clean_command("nginx");
        command
            .args(["-p", &scratch.path(""), "-e", &scratch.path("log")])
            .args(["-c", &scratch.write("conf", config)]);
        let process = Daemon(command.spawn().unwrap());
        eventually("nginx listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            _process: process,
            _scratch: scratch,
        }
    }

    /// A request that nginx takes for one from a client at that address.
    pub fn get_as(&self, client: &str, path: &str, headers: &[&str]) -> Response {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let address = format!("Client-Address: {client}");
        Response::request(stream, "GET", path, &[headers, &[&address]].concat())
    }
}
