//! One request's share of a connection.

use std::rc::Rc;

use super::body::{AnyReader, Body};
use super::http1::{self, SocketReader};
use super::http2::{self, InboxReader};
use crate::api::{Context, Reply};
use crate::http::Head;

pub(crate) enum Stream<'a> {
    Http1(&'a mut http1::Http1Connection),
    Http2(&'a mut http2::Http2Stream),
}

impl Stream<'_> {
    pub(crate) fn is_tls(&self) -> bool {
        match self {
            Self::Http1(connection) => connection.is_tls(),
            Self::Http2(stream) => stream.is_tls(),
        }
    }

    pub(crate) fn body(&mut self, context: &Rc<Context>, head: &Head) -> Body<'_> {
        let reader = match self {
            Self::Http1(connection) => AnyReader::Http1(SocketReader::new(connection, head)),
            Self::Http2(stream) => AnyReader::Http2(InboxReader::new(stream)),
        };
        Body::new(Rc::clone(context), reader, head)
    }

    /// Sends the reply to `head`, if one could be read, and adds its body's bytes to `sent`.
    /// `may_go_on` says whether the server would take another request after this one, and the
    /// result whether the stream can.
    pub(crate) async fn send(
        self,
        reply: Reply,
        head: Option<&Head>,
        may_go_on: bool,
        sent: &mut u64,
    ) -> bool {
        match self {
            Self::Http1(connection) => connection.send(reply, head, may_go_on, sent).await,
            Self::Http2(stream) => {
                let head_only = head.is_some_and(|head| head.method() == "HEAD");
                Box::pin(stream.send(reply, head_only, sent)).await;
                false
            }
        }
    }
}
