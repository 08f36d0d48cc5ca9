//! A scriptable HTTP/2 server on a thread of its own.

use std::net::TcpListener;
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::{Builder, SendResponse};
use http::{Method, Request, Response};
use rustls::ServerConfig;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

use crate::server::{Store, parts};

#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) max_streams: Option<u32>,
    /// What becomes of a connection at its first request.
    pub(crate) ending: Option<Ending>,
}

#[derive(Clone, Copy)]
pub(crate) enum Ending {
    GoAway,
    HangUp,
}

/// A request whose head has been read.
pub(crate) struct Call {
    pub(crate) request: Request<RecvStream>,
    pub(crate) respond: SendResponse<Bytes>,
    /// Counts the connections that the server has accepted.
    pub(crate) connection: usize,
    pub(crate) largest_frame: usize,
}

impl Call {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        Some(str::from_utf8(self.request.headers().get(name)?.as_bytes()).unwrap())
    }

    pub(crate) async fn body(&mut self) -> Result<Vec<u8>, h2::Error> {
        let stream = self.request.body_mut();
        let mut body = Vec::new();
        while let Some(bytes) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(bytes.len())?;
            self.largest_frame = self.largest_frame.max(bytes.len());
            body.extend_from_slice(&bytes);
        }
        Ok(body)
    }

    pub(crate) fn reply(
        &mut self,
        status: u16,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> Result<(), h2::Error> {
        let mut head = Response::builder().status(status);
        for (name, value) in headers {
            head = head.header(*name, *value);
        }
        let mut stream = self.respond.send_response(head.body(()).unwrap(), false)?;
        stream.send_data(body.into(), true)
    }

    /// Takes forms, PUTs and tus uploads, and serves them back.
    pub(crate) async fn store_in(&mut self, store: &Store) -> Result<(), h2::Error> {
        let body = self.body().await?;
        let path = self.request.uri().path().to_owned();
        match *self.request.method() {
            Method::GET => self.reply(200, &[], store.0.lock().unwrap()[&path].clone()),
            Method::PUT | Method::PATCH => {
                let mut files = store.0.lock().unwrap();
                let file = files.entry(path).or_default();
                file.extend(body);
                self.reply(
                    200,
                    &[("upload-offset", &file.len().to_string())],
                    Vec::new(),
                )
            }
            _ if self.header("upload-length").is_some() => {
                self.reply(201, &[("location", &store.add(body))], Vec::new())
            }
            _ => {
                let files: Vec<_> = parts(self.header("content-type").unwrap(), &body)
                    .into_iter()
                    .map(|(_, content)| json!({"url": store.add(content)}))
                    .collect();
                self.reply(201, &[], json!({"files": files}).to_string().into())
            }
        }
    }
}

/// Returns the URL to upload to.
pub(crate) fn serve(
    options: Options,
    handler: impl AsyncFn(Call) -> Result<(), h2::Error> + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let scheme = if options.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let url = format!("{scheme}://{}/files/", listener.local_addr().unwrap());
    let handler = Arc::new(handler);
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        tokio::task::LocalSet::new().block_on(&runtime.unwrap(), async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            for connection in 0.. {
                let (tcp, _) = listener.accept().await.unwrap();
                tcp.set_nodelay(true).unwrap();
                let (options, handler) = (options.clone(), handler.clone());
                tokio::task::spawn_local(async move {
                    let Some(config) = options.tls.clone() else {
                        return converse(tcp, options, connection, handler).await;
                    };
                    let tls = TlsAcceptor::from(config).accept(tcp).await.ok()?;
                    converse(tls, options, connection, handler).await
                });
            }
        });
    });
    url
}

async fn converse(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    options: Options,
    connection: usize,
    handler: Arc<impl AsyncFn(Call) -> Result<(), h2::Error> + 'static>,
) -> Option<()> {
    let mut builder = Builder::new();
    if let Some(most) = options.max_streams {
        builder.max_concurrent_streams(most);
    }
    let mut server = builder.handshake(socket).await.ok()?;
    loop {
        let (request, respond) = server.accept().await?.ok()?;
        match options.ending {
            Some(Ending::GoAway) => server.graceful_shutdown(),
            Some(Ending::HangUp) => return None,
            None => {}
        }
        let call = Call {
            request,
            respond,
            connection,
            largest_frame: 0,
        };
        let handler = handler.clone();
        tokio::task::spawn_local(async move { handler(call).await });
    }
}
