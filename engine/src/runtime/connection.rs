//! One connection's life: request after request, until one side has had enough.

use std::rc::Rc;
use std::time::Duration;

use super::exchange::{exchange, refuse_unread};
use super::incoming::Incoming;
use super::local::Local;
use crate::ingest::Arrived;
use crate::transport::Connection;

/// How long a connection past the limit gets to send its head.
const REFUSAL_WAIT: Duration = Duration::from_secs(1);

pub(super) async fn serve(local: Rc<Local>, incoming: Incoming) {
    let Incoming {
        socket,
        peer,
        permit,
        inbox,
        mut request,
    } = incoming;
    let context = &local.context;
    let Ok(mut connection) = Connection::attach(&context.transport, socket, inbox) else {
        return;
    };
    let refusal = permit.refusal.clone();
    let idle = if refusal.is_none() {
        context.settings().bounds.idle_timeout
    } else {
        REFUSAL_WAIT
    };
    loop {
        let (arrived, booking) = match request.take() {
            Some(moved) => (moved.0, Some(moved.1)),
            None => match (connection.read_head(idle).await, &refusal) {
                (Ok(Some(head)), _) => {
                    let booking = local
                        .balance
                        .book(local.index, &head)
                        .filter(|_| refusal.is_none());
                    let began = connection.arrived_at();
                    (Arrived::new(context, head, began), booking)
                }
                (Ok(None), None) => return connection.leave(),
                (_, Some(problem)) => {
                    break Box::pin(refuse_unread(
                        &local,
                        &mut connection,
                        peer,
                        problem.clone(),
                    ))
                    .await;
                }
                (Err(problem), None) => {
                    break Box::pin(refuse_unread(&local, &mut connection, peer, problem)).await;
                }
            },
        };
        let _booking = match booking {
            Some(booking) if booking.worker != local.index => {
                let ((socket, inbox), worker) = (connection.detach(), booking.worker);
                return local.hand_over(
                    worker,
                    Incoming {
                        socket,
                        peer,
                        permit,
                        inbox,
                        request: Some(Box::new((arrived, booking))),
                    },
                );
            }
            booking => booking,
        };
        // Boxed, so that an idle connection does not hold the memory of a request.
        if !Box::pin(exchange(
            &local,
            &mut connection,
            arrived,
            peer,
            refusal.clone(),
        ))
        .await
        {
            break;
        }
        context.io.yield_turn().await;
    }
    connection.close().await;
}
