//! An HTTP/2 client in the clear, for tests that hold several streams at once.

use std::future::poll_fn;
use std::net::{SocketAddr, TcpStream};
use std::sync::LazyLock;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{PingPong, Reason, SendStream};
use tokio::runtime::Runtime;

use crate::{PATIENCE, Reply};

/// Runs every connection, on a thread of its own.
pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
});

#[track_caller]
fn wait<T>(work: impl Future<Output = T>) -> T {
    let bounded = async { tokio::time::timeout(PATIENCE, work).await };
    RUNTIME.block_on(bounded).unwrap()
}

pub(crate) async fn handshake(
    stream: TcpStream,
) -> Result<(SendRequest<Bytes>, PingPong, tokio::task::JoinHandle<()>), h2::Error> {
    stream.set_nonblocking(true).unwrap();
    let stream = tokio::net::TcpStream::from_std(stream).unwrap();
    let mut builder = h2::client::Builder::new();
    // As browsers have, so that a reply which is not read holds up no other.
    builder.initial_connection_window_size(16 << 20);
    let (requests, mut connection) = builder.handshake(stream).await?;
    let pings = connection.ping_pong().unwrap();
    Ok((
        requests,
        pings,
        tokio::spawn(async { drop(connection.await) }),
    ))
}

/// Sends `bytes` as the stream's window allows.
pub(crate) async fn send(stream: &mut SendStream<Bytes>, mut bytes: Bytes) -> Option<()> {
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context))
                .await?
                .ok()?;
        }
        let len = stream.capacity().min(bytes.len());
        stream.send_data(bytes.split_to(len), false).ok()?;
    }
    Some(())
}

pub struct Http2 {
    requests: SendRequest<Bytes>,
    connection: tokio::task::JoinHandle<()>,
}

impl Http2 {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        let (requests, _, connection) = wait(handshake(stream)).unwrap();
        Self {
            requests,
            connection,
        }
    }

    /// Sends a head. `start` is as in `PUT /files/a`, and a header as in `Name: value`.
    #[track_caller]
    pub fn open(&self, start: &str, headers: &[&str]) -> Stream {
        self.try_open(start, headers).unwrap()
    }

    pub fn try_open(&self, start: &str, headers: &[&str]) -> Result<Stream, h2::Error> {
        let (method, target) = start.split_once(' ').unwrap();
        let mut request = http::Request::builder()
            .method(method)
            .uri(format!("http://localhost{target}"));
        for (name, value) in headers.iter().map(|line| line.split_once(": ").unwrap()) {
            request = request.header(name, value);
        }
        let mut requests = wait(self.requests.clone().ready())?;
        let (response, body) = requests.send_request(request.body(()).unwrap(), false)?;
        Ok(Stream { response, body })
    }

    #[track_caller]
    pub fn request(&self, start: &str, headers: &[&str], body: &[u8]) -> Reply {
        let length = format!("Content-Length: {}", body.len());
        let mut stream = self.open(start, &[headers, &[&length]].concat());
        stream.send(body).end();
        stream.reply()
    }

    pub fn is_closed(&self) -> bool {
        self.connection.is_finished()
    }
}

/// Cuts the connection, with whatever streams it has.
impl Drop for Http2 {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

pub struct Stream {
    response: ResponseFuture,
    body: SendStream<Bytes>,
}

impl Stream {
    /// Stops short if the server has ended the stream.
    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        wait(send(&mut self.body, Bytes::copy_from_slice(bytes)));
        self
    }

    /// As `send`, but does not wait for a window.
    pub fn queue(&mut self, bytes: &[u8]) -> &mut Self {
        let _ = self.body.send_data(Bytes::copy_from_slice(bytes), false);
        self
    }

    pub fn end(&mut self) {
        let _ = self.body.send_data(Bytes::new(), true);
    }

    /// Ends the body with a trailer, as in `Name: value`.
    pub fn end_with(&mut self, trailer: &str) {
        let (name, value) = trailer.split_once(": ").unwrap();
        let field = (name.parse().unwrap(), value.parse().unwrap());
        let _ = self.body.send_trailers(http::HeaderMap::from_iter([field]));
    }

    /// Waits for the server to reset the stream, and says whether it blames nobody.
    #[track_caller]
    pub fn is_stopped(&mut self) -> bool {
        let reason = wait(poll_fn(|context| self.body.poll_reset(context)));
        reason.is_ok_and(|reason| reason == Reason::NO_ERROR)
    }

    /// Whether the server has taken all of `bytes`.
    #[track_caller]
    pub fn sends_all(&mut self, bytes: &[u8]) -> bool {
        wait(send(&mut self.body, Bytes::copy_from_slice(bytes))).is_some()
    }

    pub fn cancel(&mut self) {
        self.body.send_reset(Reason::CANCEL);
    }

    #[track_caller]
    pub fn interim(&mut self) -> Reply {
        let next = poll_fn(|context| self.response.poll_informational(context));
        reply_of(&wait(next).unwrap().unwrap())
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.try_reply().unwrap()
    }

    pub fn try_reply(&mut self) -> Result<Reply, h2::Error> {
        wait(async {
            let response = (&mut self.response).await?;
            let (mut reply, mut body) = (reply_of(&response), response.into_body());
            while let Some(bytes) = body.data().await.transpose()? {
                body.flow_control().release_capacity(bytes.len())?;
                reply.body.extend(bytes);
            }
            Ok(reply)
        })
    }
}

pub(crate) fn reply_of<B>(response: &http::Response<B>) -> Reply {
    let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let headers = response.headers().iter();
    Reply {
        status: response.status().as_u16(),
        headers: headers
            .map(|(name, value)| (name.to_string(), text(value)))
            .collect(),
        body: Vec::new(),
    }
}
