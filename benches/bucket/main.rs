//! `quick-bucket DIR PORT`: as much of S3 as it takes to be shipped to, on loopback, with each object
//! a file below `DIR`. It checks CRC64NVME and MD5, and no signature.
//!
//! A store that takes bytes slowly wakes its sender often, and that would be most of the CPU that
//! is measured. Keys are not decoded, and every key is absent to a reader.

use std::collections::HashMap;
use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};

const CRC: &str = "x-amz-checksum-crc64nvme";
const PIECE_LEN: usize = 1 << 20;

/// A status, more header lines, and a body.
type Answer = (u16, String, String);

struct Connection<'a> {
    stream: BufReader<TcpStream>,
    root: &'a Path,
    piece: Vec<u8>,
}

fn error(status: u16, code: &str) -> Answer {
    (
        status,
        String::new(),
        format!("<Error><Code>{code}</Code></Error>"),
    )
}

fn document(root: &str, inner: &str) -> Answer {
    (200, String::new(), format!("<{root}>{inner}</{root}>"))
}

fn create(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create(path)
}

impl Connection<'_> {
    fn serve_one(&mut self) -> io::Result<()> {
        let mut lines = (&mut self.stream).lines();
        let start = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let header = |line: io::Result<String>| {
            let line = line.ok()?;
            let (name, value) = line.split_once(": ")?;
            Some((name.to_lowercase(), value.to_owned()))
        };
        let headers: HashMap<_, _> = lines.map_while(header).collect();
        let [method, target, _] = start.split(' ').collect::<Vec<_>>()[..] else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        if headers.contains_key("expect") {
            self.stream
                .get_ref()
                .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let (status, more, body) = self.answer(method, target, &headers)?;
        let head = format!(
            "HTTP/1.1 {status} X\r\nx-amz-request-id: 1\r\n{more}Content-Length: {}",
            body.len()
        );
        let body = if method == "HEAD" { "" } else { &body };
        self.stream
            .get_ref()
            .write_all(format!("{head}\r\n\r\n{body}").as_bytes())
    }

    fn answer(
        &mut self,
        method: &str,
        target: &str,
        headers: &HashMap<String, String>,
    ) -> io::Result<Answer> {
        let (key, query) = target.split_once('?').unwrap_or((target, ""));
        if key.contains("..") {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let object = self.root.join(key.trim_start_matches('/'));
        let part = |number: u32| PathBuf::from(format!("{}.part{number}", object.display()));
        let number = query
            .split('&')
            .find_map(|pair| pair.strip_prefix("partNumber=")?.parse().ok());
        match method {
            "PUT" => self.receive(create(&number.map_or(object.clone(), part))?, headers),
            "POST" if query.contains("uploadId") => {
                self.receive(io::sink(), headers)?;
                let mut whole = create(&object)?;
                for path in (1..).map(part).take_while(|path| path.exists()) {
                    io::copy(&mut File::open(&path)?, &mut whole)?;
                    fs::remove_file(path)?;
                }
                Ok(document(
                    "CompleteMultipartUploadResult",
                    "<ETag>\"1-1\"</ETag>",
                ))
            }
            "POST" => Ok(document(
                "InitiateMultipartUploadResult",
                "<UploadId>1</UploadId>",
            )),
            _ => Ok(error(404, "NoSuchKey")),
        }
    }

    fn receive(
        &mut self,
        mut file: impl Write,
        headers: &HashMap<String, String>,
    ) -> io::Result<Answer> {
        let len = headers
            .get("content-length")
            .and_then(|len| len.parse().ok());
        let (claimed_crc, claimed_md5) = (headers.get(CRC), headers.get("content-md5"));
        let (mut crc, mut md5) = (
            crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme),
            Md5::new(),
        );
        let mut left: usize = len.unwrap_or(0);
        while left > 0 {
            let piece = &mut self.piece[..left.min(PIECE_LEN)];
            self.stream.read_exact(piece)?;
            crc.update(piece);
            claimed_md5.inspect(|_| md5.update(&piece));
            file.write_all(piece)?;
            left -= piece.len();
        }
        let (crc, md5) = (
            BASE64_STANDARD.encode(crc.finalize().to_be_bytes()),
            md5.finalize(),
        );
        if claimed_crc.is_some_and(|own| *own != crc)
            || claimed_md5.is_some_and(|own| *own != BASE64_STANDARD.encode(md5))
        {
            return Ok(error(400, "BadDigest"));
        }
        let tag: String = md5.iter().map(|byte| format!("{byte:02x}")).collect();
        Ok((
            200,
            format!("ETag: \"{tag}\"\r\n{CRC}: {crc}\r\n"),
            String::new(),
        ))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [root, port] = &arguments[..] else {
        return Err("usage: quick-bucket DIR PORT".into());
    };
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?))?;
    std::thread::scope(|scope| {
        for stream in listener.incoming() {
            let stream = stream?;
            stream.set_nodelay(true)?;
            let mut connection = Connection {
                stream: BufReader::new(stream),
                root: Path::new(root),
                piece: vec![0; PIECE_LEN],
            };
            scope.spawn(move || while connection.serve_one().is_ok() {});
        }
        Ok(())
    })
}
