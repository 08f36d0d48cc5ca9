//! One connection's life: request after request, until one side has had enough, or until it turns
//! out to speak HTTP/2.

use std::rc::Rc;
use std::time::Duration;

use super::arrival::Arrival;
use super::exchange::{exchange, refuse_unread};
use super::incoming::{Incoming, Purpose};
use super::local::Local;
use super::streams::serve_streams;
use crate::transport::{Stream, http1};
use crate::{Http2, TimeConstant, dialect};

/// How long a connection past the limit gets to send its head.
static REFUSAL_WAIT: TimeConstant = TimeConstant::new("refusal_wait", Duration::from_secs(1));

pub(super) async fn serve(local: Rc<Local>, incoming: Incoming) {
    let Incoming {
        socket,
        peer,
        permit,
        inbox,
        mut purpose,
    } = incoming;
    let context = &local.context;
    let Ok(mut connection) = http1::Http1Connection::attach(context, socket, inbox) else {
        return;
    };
    let refusal = permit.refusal.clone();
    let idle = if refusal.is_none() {
        context.settings().idle_timeout
    } else {
        REFUSAL_WAIT.get()
    };
    let mut takes_http2 = context.settings().http2 != Http2::Off;
    let problem = loop {
        let next = match purpose.take() {
            Some(moved) => *moved,
            None => match connection.read_head(idle).await {
                Ok(Some(head)) => {
                    let booking = local.workers.balance.book_upload(local.index, &head);
                    let arrival = Arrival::new(&context.shared, &head, connection.arrived_at());
                    Purpose::Request((head, arrival), booking.filter(|_| refusal.is_none()))
                }
                Err(_) if takes_http2 && connection.has_http2_preface() => {
                    Purpose::Http2(local.workers.balance.book_http2(local.index))
                }
                Ok(None) if refusal.is_none() => return connection.leave(),
                other => break refusal.or(other.err()),
            },
        };
        if let Some(worker) = next.worker().filter(|&worker| worker != local.index) {
            let (socket, inbox) = connection.detach();
            let incoming = Incoming {
                socket,
                peer,
                permit,
                inbox,
                purpose: Some(Box::new(next)),
            };
            // A worker that has ended closes the connection, as it would one of its own.
            return drop(local.workers.inboxes[worker].send(incoming));
        }
        // Boxed, so that an idle connection does not hold the memory of a request.
        let (arrived, _booking) = match next {
            Purpose::Request(arrived, booking) => (arrived, booking),
            Purpose::Http2(_booking) => {
                let opened = connection.detach();
                return Box::pin(serve_streams(&local, opened, peer, permit, idle)).await;
            }
        };
        let stream = Stream::Http1(&mut connection);
        if !Box::pin(exchange(&local, stream, arrived, peer, refusal.clone())).await {
            break None;
        }
        takes_http2 = false;
        context.io.yield_turn().await;
    };
    if let Some(problem) = problem {
        let protocol = dialect::protocol_of_unread(connection.unused());
        let stream = Stream::Http1(&mut connection);
        Box::pin(refuse_unread(&local, stream, peer, (problem, protocol))).await;
    }
    connection.close().await;
}
