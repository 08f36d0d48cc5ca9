//! An HTTP/2 connection's life: each stream is a request, in a task of its own.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use super::arrival::Arrival;
use super::exchange::{exchange, record_unread, refuse_unread};
use super::incoming::Permit;
use super::local::Local;
use crate::dialect;
use crate::io::Detached;
use crate::transport::{Stream, http2};

/// `first_bytes` begin with the client's preface. The connection ends after `idle` without a stream.
pub(super) async fn serve_streams(
    local: &Rc<Local>,
    (socket, first_bytes): (Detached, Vec<u8>),
    peer: SocketAddr,
    permit: Permit,
    idle: Duration,
) {
    let context = &local.context;
    let _open = context.io.counters.http2_connections.count();
    let begun = http2::Http2Connection::begin(context, socket, first_bytes, idle).await;
    let Ok(mut connection) = begun else {
        return;
    };
    let own_permit = Rc::new(permit);
    let mut stopping = local.workers.deadline.clone();
    let mut stop = pin!(stopping.wait_for(Option::is_some));
    loop {
        let accepted = tokio::select! {
            biased;
            _ = &mut stop, if !connection.is_going_away() => {
                connection.go_away();
                continue;
            }
            accepted = connection.accept() => accepted,
        };
        let Some(accepted) = accepted else {
            break;
        };
        if own_permit.refusal.is_some() {
            connection.go_away();
        }
        // The connection counts as one of its streams, and each of the others as a connection.
        let permit = match Rc::strong_count(&own_permit) == 1 || own_permit.refusal.is_some() {
            true => Some(Rc::clone(&own_permit)),
            false => Permit::take(context, peer).map(Rc::new),
        };
        match permit {
            Some(permit) => spawn_stream(Rc::clone(local), accepted, peer, permit),
            None => accepted.stream.refuse(),
        }
    }
    if let Some(problem) = connection.fault() {
        record_unread(local, peer, &problem, 0);
    }
    connection.close().await;
}

fn spawn_stream(local: Rc<Local>, accepted: http2::Accepted, peer: SocketAddr, permit: Rc<Permit>) {
    let http2::Accepted {
        head,
        arrived_at,
        mut stream,
    } = accepted;
    let arrived = head.map(|head| {
        let arrival = Arrival::new(&local.context.shared, &head, arrived_at);
        (head, arrival)
    });
    let serve = async move {
        match arrived {
            Ok(arrived) => {
                exchange(
                    &local,
                    Stream::Http2(&mut stream),
                    arrived,
                    peer,
                    permit.refusal.clone(),
                )
                .await;
            }
            Err(unread) if unread.is_malformed => {
                stream.reject_as_malformed();
                record_unread(&local, peer, &unread.problem, 0);
            }
            Err(unread) => {
                let names = unread.parts.headers.keys().map(|name| name.as_str());
                let protocol = dialect::protocol_of_fields(unread.parts.method.as_str(), names);
                let problem = permit.refusal.clone().unwrap_or(unread.problem);
                refuse_unread(
                    &local,
                    Stream::Http2(&mut stream),
                    peer,
                    (problem, protocol),
                )
                .await;
            }
        }
        // A request that has had its reply must not keep others out.
        drop(permit);
        stream.drain().await;
    };
    tokio::task::spawn_local(Box::pin(serve));
}
