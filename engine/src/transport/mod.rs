//! One request's stream, over HTTP/1 or HTTP/2, plain or under TLS: waiting, pacing, unframing,
//! interim replies and the reply.
//!
//! Each version's connection reads heads. From there on a request has a [`Stream`], whose [`Body`]
//! yields the payload in the buffer that it can be written from, and nothing that uses those two
//! knows a socket or an HTTP version.

mod body;
mod budget;
mod demand;
pub(crate) mod http1;
pub(crate) mod http2;
mod pace;
mod planner;
mod reply_body;
mod stream;

pub(crate) use body::Body;
pub(crate) use budget::Charge;
pub(crate) use demand::Demand;
pub(crate) use stream::Stream;
