//! A client that sees exactly what came over the wire, and whether it ended well.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use super::PNG;

/// The first line and the headers of a request or of a response.
#[derive(Clone, Debug)]
pub struct Headers {
    first_line: String,
    /// With names in lower case.
    headers: Vec<(String, String)>,
}

impl Headers {
    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let first_line = read_line(stream)?;
        let mut headers = Vec::new();
        while let Some((name, value)) = read_line(stream)?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(Self {
            first_line,
            headers,
        })
    }

    /// One of the first line's words.
    pub fn word(&self, index: usize) -> &str {
        self.first_line.split(' ').nth(index).unwrap()
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    #[track_caller]
    pub fn header(&self, wanted: &str) -> Option<&str> {
        let mut values = self.headers.iter().filter(|(name, _)| name == wanted);
        let first = values.next().map(|(_, value)| value.as_str());
        assert_eq!(values.next(), None, "{wanted} came twice");
        first
    }

    /// Every header as `name: value`, sorted.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}"))
            .collect();
        lines.sort();
        lines
    }
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub is_whole: bool,
}

pub fn send(stream: &mut impl Write, method: &str, path: &str, headers: &[&str]) {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let request = format!("{method} {path} HTTP/1.1\r\nHost: camod\r\n{headers}\r\n");
    stream.write_all(request.as_bytes()).unwrap();
}

impl Response {
    pub fn request(
        mut stream: impl Read + Write,
        method: &str,
        path: &str,
        headers: &[&str],
    ) -> Self {
        send(&mut stream, method, path, headers);
        Self::read(stream, method)
    }

    pub fn read(stream: impl Read, method: &str) -> Self {
        let mut stream = BufReader::new(stream);
        let headers = Headers::read(&mut stream).expect("no response");
        let status = headers.word(1).parse().unwrap();
        let mut body = Vec::new();
        let outcome = if method == "HEAD" || status == 304 {
            Ok(())
        } else if headers.header("transfer-encoding").is_some() {
            read_chunks(&mut stream, &mut body)
        } else if let Some(length) = headers.header("content-length") {
            read_exactly(&mut stream, length.parse().unwrap(), &mut body)
        } else {
            stream.read_to_end(&mut body).map(drop)
        };
        let is_hung = outcome
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        assert!(!is_hung, "the body neither ended nor broke off");
        Self {
            status,
            headers,
            body,
            is_whole: outcome.is_ok(),
        }
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.header(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn assert_png(&self) {
        assert_eq!(
            (self.status, &*self.body, self.is_whole),
            (200, PNG, true),
            "{}",
            self.text()
        );
        assert_eq!(self.header("content-type"), Some("image/png"));
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, text: &str) {
        assert_eq!((self.status, self.text()), (status, format!("{text}\n")));
        assert_eq!(
            self.header("content-type"),
            Some("text/plain; charset=utf-8")
        );
        assert_eq!(self.header("cache-control"), Some("no-store"));
    }
}

fn read_line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    Ok(line
        .strip_suffix("\r\n")
        .ok_or(ErrorKind::UnexpectedEof)?
        .to_owned())
}

fn read_exactly(stream: &mut impl Read, length: u64, body: &mut Vec<u8>) -> io::Result<()> {
    let read = stream.take(length).read_to_end(body)? as u64;
    if read == length {
        Ok(())
    } else {
        Err(ErrorKind::UnexpectedEof.into())
    }
}

fn read_chunks(stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<()> {
    loop {
        let length = u64::from_str_radix(&read_line(stream)?, 16).unwrap();
        read_exactly(stream, length, body)?;
        assert_eq!(read_line(stream)?, "", "a trailer got through");
        if length == 0 {
            return Ok(());
        }
    }
}
