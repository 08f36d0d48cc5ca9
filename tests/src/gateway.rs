//! Runs the outside tests over HTTP/2, when `TEST_HTTP` is 2.
//!
//! The tests write HTTP/1.1. Each of their connections then leads to a gateway of its own, which
//! passes every byte on as it comes, over an HTTP/2 connection of its own. A body that breaks off is
//! a connection that does, and a reply that is cut off ends the test's connection.

use std::future::poll_fn;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, PingPong, SendStream};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use crate::http2::{RUNTIME, handshake, reply_of, send};

type Reader = BufReader<OwnedReadHalf>;

pub fn is_over_http2() -> bool {
    std::env::var("TEST_HTTP").is_ok_and(|version| version == "2")
}

/// The bytes that the server copies to take `len` of them out of their frames.
pub fn unframing_copy(len: u64) -> u64 {
    if is_over_http2() { 2 * len } else { 0 }
}

/// The test's end of a gateway to `server`.
pub(crate) fn through_gateway(server: TcpStream) -> io::Result<TcpStream> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let near = TcpStream::connect(listener.local_addr()?)?;
    let (far, _) = listener.accept()?;
    far.set_nonblocking(true)?;
    far.set_nodelay(true)?;
    server.set_nodelay(true)?;
    RUNTIME.spawn(async move {
        let (reader, mut writer) = tokio::net::TcpStream::from_std(far).unwrap().into_split();
        let mut reader = BufReader::with_capacity(256 << 10, reader);
        if let Ok((requests, pings, connection)) = handshake(server).await {
            let cut = connection.abort_handle();
            relay_all(&mut reader, &mut writer, requests, pings, connection).await;
            cut.abort();
        }
        drop(writer);
        let _ = tokio::io::copy(&mut reader, &mut tokio::io::sink()).await;
    });
    Ok(near)
}

async fn relay_all(
    reader: &mut Reader,
    writer: &mut OwnedWriteHalf,
    requests: SendRequest<Bytes>,
    mut pings: PingPong,
    mut connection: tokio::task::JoinHandle<()>,
) -> Option<()> {
    loop {
        let (request, framing) = tokio::select! {
            head = read_head(reader) => head?,
            _ = &mut connection => return None,
        };
        let is_head = request.method() == "HEAD";
        let mut requests = requests.clone().ready().await.ok()?;
        let (response, mut body) = requests.send_request(request, framing == Some(0)).ok()?;
        let mut reply = std::pin::pin!(relay_reply(response, writer, is_head));
        let upload = async {
            let token = Arc::new(());
            let sent = relay_body(reader, (&mut body, &token), framing).await;
            if sent.is_none() {
                flush(&token, &mut pings).await;
            }
            sent
        };
        tokio::select! {
            biased;
            sent = upload => sent?,
            _ = &mut reply => return None,
        }
        reply.await?;
    }
}

/// Bytes of a body, which hold on to their request's token until they have been written.
struct Unsent(Vec<u8>, #[expect(dead_code)] Arc<()>);

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Waits until the server has read all that has `token`.
async fn flush(token: &Arc<()>, pings: &mut PingPong) {
    while Arc::strong_count(token) > 1 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let _ = pings.ping(Ping::opaque()).await;
}

/// The request, and its body's length unless that is chunked.
async fn read_head(reader: &mut Reader) -> Option<(http::Request<()>, Option<u64>)> {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\r\n\r\n") {
        (reader.read_until(b'\n', &mut bytes).await.ok()? > 0).then_some(())?;
    }
    let mut headers = vec![httparse::EMPTY_HEADER; 1024];
    let mut head = httparse::Request::new(&mut headers);
    head.parse(&bytes).expect("a head for HTTP/1 alone");
    let mut request = http::Request::builder().method(head.method?);
    let (mut host, mut framing) = (&b"localhost"[..], Some(0));
    for &httparse::Header { name, value } in head.headers.iter() {
        match &*name.to_ascii_lowercase() {
            "host" => host = value,
            "transfer-encoding" => framing = None,
            "connection" | "keep-alive" | "upgrade" => {}
            other => {
                if other == "content-length" {
                    framing = Some(str::from_utf8(value).ok()?.parse().ok()?);
                }
                request = request.header(name, value.trim_ascii());
            }
        }
    }
    let uri = [b"http://", host, head.path?.as_bytes()].concat();
    let request = request.uri(uri).body(());
    Some((request.expect("a head for HTTP/1 alone"), framing))
}

async fn relay_body(
    reader: &mut Reader,
    (body, token): (&mut SendStream<Bytes>, &Arc<()>),
    framing: Option<u64>,
) -> Option<()> {
    match framing {
        Some(0) => return Some(()),
        Some(len) => relay_bytes(reader, (body, token), len).await?,
        None => loop {
            let line = read_line(reader).await?;
            let size = line.split(';').next()?.trim();
            match u64::from_str_radix(size, 16).ok()? {
                0 => {
                    let mut trailers = http::HeaderMap::new();
                    while let Some((name, value)) = read_line(reader).await?.split_once(':') {
                        let name = http::HeaderName::try_from(name).ok()?;
                        trailers.append(name, value.trim().parse().ok()?);
                    }
                    if !trailers.is_empty() {
                        let _ = body.send_trailers(trailers);
                        return Some(());
                    }
                    break;
                }
                len => relay_bytes(reader, (body, token), len).await?,
            }
            reader.read_u16().await.ok()?;
        },
    }
    let _ = body.send_data(Bytes::new(), true);
    Some(())
}

async fn read_line(reader: &mut Reader) -> Option<String> {
    let mut line = String::new();
    reader.read_line(&mut line).await.ok()?;
    line.ends_with('\n').then_some(line)
}

async fn relay_bytes(
    reader: &mut Reader,
    (body, token): (&mut SendStream<Bytes>, &Arc<()>),
    mut left: u64,
) -> Option<()> {
    while left > 0 {
        let bytes = reader.fill_buf().await.ok()?;
        let len = (bytes.len() as u64).min(left) as usize;
        let bytes = (len > 0).then(|| Unsent(bytes[..len].into(), Arc::clone(token)))?;
        reader.consume(len);
        // A body that the server has refused is passed over, as HTTP/1 does with a short one.
        send(body, Bytes::from_owner(bytes)).await;
        left -= len as u64;
    }
    Some(())
}

async fn relay_reply(
    mut response: ResponseFuture,
    writer: &mut OwnedWriteHalf,
    is_head: bool,
) -> Option<()> {
    while let Some(interim) = poll_fn(|context| response.poll_informational(context)).await {
        write_head(writer, &interim.ok()?, "").await?;
    }
    let response = response.await.ok()?;
    let has_body = !is_head && !matches!(response.status().as_u16(), 204 | 304);
    let is_chunked = has_body && !response.headers().contains_key("content-length");
    let framing = ["", "transfer-encoding: chunked\r\n"][usize::from(is_chunked)];
    write_head(writer, &response, framing).await?;
    let mut body = response.into_body();
    while let Some(bytes) = body.data().await.transpose().ok()? {
        let size = format!("{:x}\r\n", bytes.len());
        match is_chunked && !bytes.is_empty() {
            true => {
                writer
                    .write_all(&[size.as_bytes(), &bytes, b"\r\n"].concat())
                    .await
            }
            false => writer.write_all(&bytes).await,
        }
        .ok()?;
        let _ = body.flow_control().release_capacity(bytes.len());
    }
    let end = ["", "0\r\n\r\n"][usize::from(is_chunked)];
    writer.write_all(end.as_bytes()).await.ok()
}

async fn write_head<B>(
    writer: &mut OwnedWriteHalf,
    response: &http::Response<B>,
    framing: &str,
) -> Option<()> {
    let reply = reply_of(response);
    let lines = reply.headers.iter();
    let lines: String = lines
        .map(|(name, value)| format!("{name}: {value}\r\n"))
        .collect();
    let head = format!("HTTP/1.1 {} \r\n{lines}{framing}\r\n", reply.status);
    writer.write_all(head.as_bytes()).await.ok()
}
