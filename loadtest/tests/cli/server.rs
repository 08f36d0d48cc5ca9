//! A scriptable HTTP server on threads, and an upload store on top of it.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};

use forebay_engine::multipart::{Event, Parser};
use serde_json::json;

pub(crate) trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// A request whose head has been read.
pub(crate) struct Call<'a> {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) headers: Vec<(String, String)>,
    /// Counts the connections that the server has accepted.
    pub(crate) connection: usize,
    pub(crate) chunk_sizes: Vec<usize>,
    pub(crate) stream: &'a mut BufReader<Box<dyn Stream>>,
}

fn line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    let line = line.strip_suffix("\r\n");
    Ok(line.ok_or(io::ErrorKind::UnexpectedEof)?.into())
}

impl Call<'_> {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut values = self.headers.iter().filter(|(sent, _)| sent == name);
        let value = values.next()?;
        assert!(values.next().is_none(), "{name} was sent twice");
        Some(&value.1)
    }

    pub(crate) fn body(&mut self) -> io::Result<Vec<u8>> {
        if self.header("Transfer-Encoding") != Some("chunked") {
            let len = self
                .header("Content-Length")
                .map_or(0, |len| len.parse().unwrap());
            return self.read(len);
        }
        let mut body = Vec::new();
        while self.chunk_sizes.last() != Some(&0) {
            let size = usize::from_str_radix(&line(self.stream)?, 16).unwrap();
            body.extend(self.read(size)?);
            assert_eq!(line(self.stream)?, "");
            self.chunk_sizes.push(size);
        }
        Ok(body)
    }

    fn read(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// `headers` are whole lines.
    pub(crate) fn reply(&mut self, status: u16, headers: &str, body: &[u8]) -> io::Result<()> {
        let head = format!(
            "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        self.stream
            .get_mut()
            .write_all(&[head.as_bytes(), body].concat())?;
        self.stream.get_mut().flush()
    }
}

/// What a handler returns to have its connection closed.
pub(crate) fn hang_up() -> io::Result<()> {
    Err(io::ErrorKind::ConnectionAborted.into())
}

/// Returns the URL to upload to.
pub(crate) fn serve(
    handler: impl Fn(&mut Call) -> io::Result<()> + Send + Sync + 'static,
) -> String {
    serve_over(|tcp| Box::new(tcp), handler)
}

pub(crate) fn serve_over(
    wrap: impl Fn(TcpStream) -> Box<dyn Stream> + Send + 'static,
    handler: impl Fn(&mut Call) -> io::Result<()> + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/files/", listener.local_addr().unwrap());
    let handler = Arc::new(handler);
    std::thread::spawn(move || {
        for (connection, tcp) in listener.incoming().enumerate() {
            let (mut stream, handler) = (BufReader::new(wrap(tcp.unwrap())), handler.clone());
            std::thread::spawn(move || {
                while read_head(&mut stream, connection)
                    .and_then(|mut call| handler(&mut call))
                    .is_ok()
                {}
            });
        }
    });
    url
}

fn read_head(stream: &mut BufReader<Box<dyn Stream>>, connection: usize) -> io::Result<Call<'_>> {
    let first = line(stream)?;
    let (method, path) = first
        .strip_suffix(" HTTP/1.1")
        .unwrap()
        .split_once(' ')
        .unwrap();
    let mut headers = Vec::new();
    while let Some((name, value)) = line(stream)?.split_once(": ") {
        headers.push((name.into(), value.into()));
    }
    Ok(Call {
        method: method.into(),
        path: path.into(),
        headers,
        connection,
        chunk_sizes: Vec::new(),
        stream,
    })
}

/// Answers every form with `status`, and passes its parts on.
pub(crate) fn serve_forms(status: u16) -> (String, mpsc::Receiver<Parts>) {
    let (sender, received) = mpsc::channel();
    let url = serve(move |call| {
        let body = call.body()?;
        sender
            .send(parts(call.header("Content-Type").unwrap(), &body))
            .unwrap();
        call.reply(status, "", b"")
    });
    (url, received)
}

/// Each part's `Content-Disposition` and content.
pub(crate) type Parts = Vec<(String, Vec<u8>)>;

pub(crate) fn parts(content_type: &str, mut body: &[u8]) -> Parts {
    let mut parser = Parser::from_content_type(content_type).unwrap();
    parser.finish();
    let mut parts = Parts::new();
    while let Some(event) = parser.next_event(&mut body).unwrap() {
        match event {
            Event::PartBegin(headers) => {
                let disposition = headers.get("content-disposition").unwrap();
                parts.push((String::from_utf8(disposition.into()).unwrap(), Vec::new()));
            }
            Event::Data(bytes) | Event::Buffered(bytes) => {
                parts.last_mut().unwrap().1.extend(bytes)
            }
            _ => {}
        }
    }
    parts
}

/// Keeps uploads by path and serves them back.
#[derive(Clone, Default)]
pub(crate) struct Store(pub(crate) Arc<Mutex<HashMap<String, Vec<u8>>>>);

impl Store {
    pub(crate) fn serve(&self) -> String {
        let store = self.clone();
        serve(move |call| store.handle(call))
    }

    pub(crate) fn contents(&self) -> Vec<Vec<u8>> {
        self.0.lock().unwrap().values().cloned().collect()
    }

    pub(crate) fn add(&self, content: Vec<u8>) -> String {
        let mut files = self.0.lock().unwrap();
        let path = format!("/stored/{}", files.len());
        files.insert(path.clone(), content);
        path
    }

    pub(crate) fn handle(&self, call: &mut Call) -> io::Result<()> {
        let body = call.body()?;
        match (call.method.as_str(), call.header("Content-Type")) {
            ("GET", _) => {
                let content = self.0.lock().unwrap().get(&call.path).cloned();
                match content {
                    Some(content) => call.reply(200, "", &content),
                    None => call.reply(404, "", b""),
                }
            }
            ("PUT", _) => {
                self.0.lock().unwrap().insert(call.path.clone(), body);
                call.reply(201, "", b"")
            }
            (_, Some(content_type)) if content_type.starts_with("multipart/") => {
                let files = parts(content_type, &body)
                    .into_iter()
                    .filter(|(head, _)| head.contains("filename"));
                let files: Vec<_> = files
                    .map(|(_, content)| json!({"url": self.add(content)}))
                    .collect();
                call.reply(201, "", json!({"files": files}).to_string().as_bytes())
            }
            _ => call.reply(201, &format!("Location: {}\r\n", self.add(body)), b""),
        }
    }
}

/// Answers 500 to the uploads whose numbers `is_refused` picks. Returns the URL to upload to.
pub(crate) fn refusing(is_refused: fn(u64) -> bool) -> String {
    let url = serve(move |call| {
        call.body()?;
        let number = call.path["/files/".len()..].parse().unwrap();
        call.reply(if is_refused(number) { 500 } else { 201 }, "", b"")
    });
    url + "{number}"
}
