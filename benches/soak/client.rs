//! A client that knows whether a body ended well.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use super::{Outcome, require};

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn new(stream: TcpStream) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, request: &str) -> Outcome {
        Ok(self.0.get_mut().write_all(request.as_bytes())?)
    }

    /// The status, and the body if it looks whole. No headers, or a wait in vain, is an error.
    pub fn receive(&mut self) -> Outcome<(u16, Option<Vec<u8>>)> {
        let status = self.line()?.split(' ').nth(1).ok_or("no status")?.parse()?;
        let mut length = None;
        while let Some((name, value)) = self.line()?.split_once(": ") {
            if name == "Content-Length" {
                length = Some(value.parse()?);
            }
        }
        let mut body = Vec::new();
        let ending = match length {
            Some(length) => self.read_exactly(length, &mut body),
            None => self.read_chunks(&mut body),
        };
        let is_hung = ending
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        require(!is_hung, || "a body neither ended nor broke off".into())?;
        Ok((status, ending.ok().map(|()| body)))
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line
            .strip_suffix("\r\n")
            .ok_or(ErrorKind::UnexpectedEof)?
            .into())
    }

    fn read_exactly(&mut self, length: u64, body: &mut Vec<u8>) -> io::Result<()> {
        let read = self.0.by_ref().take(length).read_to_end(body)? as u64;
        if read != length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    fn read_chunks(&mut self, body: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let length = u64::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
            self.read_exactly(length, body)?;
            self.line()?;
            if length == 0 {
                return Ok(());
            }
        }
    }
}
