//! As much of HTTP as an encoder and a player need.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

pub(crate) struct Connection(BufReader<TcpStream>);

pub(crate) struct Head {
    pub(crate) status: u16,
    /// `None` for chunks.
    len: Option<usize>,
}

impl Connection {
    pub(crate) fn open(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(BufReader::with_capacity(64 << 10, stream)))
    }

    pub(crate) fn begin(&mut self, method: &str, path: &str) -> io::Result<()> {
        let framing = if method == "PUT" {
            "Transfer-Encoding: chunked\r\n"
        } else {
            ""
        };
        let head = format!("{method} /files/{path} HTTP/1.1\r\nHost: localhost\r\n{framing}\r\n");
        self.0.get_mut().write_all(head.as_bytes())
    }

    /// An empty chunk ends the body.
    pub(crate) fn send_chunk(&mut self, bytes: &[u8]) -> io::Result<()> {
        let size = format!("{:x}\r\n", bytes.len());
        self.0
            .get_mut()
            .write_all(&[size.as_bytes(), bytes, b"\r\n"].concat())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim().to_ascii_lowercase()),
        }
    }

    pub(crate) fn head(&mut self) -> io::Result<Head> {
        let status = self
            .line()?
            .split(' ')
            .nth(1)
            .and_then(|code| code.parse().ok());
        let mut head = Head {
            status: status.ok_or(io::ErrorKind::InvalidData)?,
            len: Some(0),
        };
        while let Some((name, value)) = self.line()?.split_once(": ") {
            match name {
                "content-length" => head.len = value.parse().ok(),
                "transfer-encoding" => head.len = None,
                _ => {}
            }
        }
        Ok(head)
    }

    /// Gives `take` the body as it comes.
    pub(crate) fn body(&mut self, head: &Head, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        if let Some(len) = head.len {
            return self.pass(len, &mut take);
        }
        loop {
            let len = usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
            self.pass(len, &mut take)?;
            self.0.read_exact(&mut [0; 2])?;
            if len == 0 {
                return Ok(());
            }
        }
    }

    fn pass(&mut self, mut len: usize, take: &mut impl FnMut(&[u8])) -> io::Result<()> {
        while len > 0 {
            let bytes = self.0.fill_buf()?;
            let step = bytes.len().min(len);
            if step == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            take(&bytes[..step]);
            self.0.consume(step);
            len -= step;
        }
        Ok(())
    }

    pub(crate) fn expect_success(mut self) -> io::Result<()> {
        let head = self.head()?;
        self.body(&head, |_| {})?;
        match head.status {
            200..300 => Ok(()),
            status => Err(io::Error::other(format!("the server answered {status}"))),
        }
    }
}
