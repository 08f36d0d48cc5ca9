//! Makes one request at a time, in the version of HTTP that the run uses.

use std::time::Duration;

use super::{Endpoint, Reply, Request, http1, http2};
use crate::failure::Failure;

/// A sender with a bandwidth cap waits until it may send this much or the rest, within the bounds
/// below, so that thousands of slow ones cost few system calls.
pub(super) const PACE_BYTES: u64 = 32 << 10;
pub(super) const SHORTEST_PAUSE_SECONDS: f64 = 0.002;
pub(super) const LONGEST_PAUSE_SECONDS: f64 = 0.25;

/// How a request ended, short of a failure.
pub(crate) enum Exchange {
    /// `wait` is the time from the request's last byte to the reply's.
    Replied {
        reply: Reply,
        wait: Duration,
    },
    Aborted,
}

pub(crate) enum Client {
    Http1(http1::Http1Client<'static>),
    Http2(http2::Http2Client),
}

impl Client {
    /// The clients of one connection, which is made when it is first needed: `streams` of them
    /// with HTTP/2, else one. They must be used within a `LocalSet`.
    pub(crate) fn of_one_connection(
        endpoint: &'static Endpoint,
        bytes_per_second: Option<u64>,
        streams: usize,
    ) -> Vec<Self> {
        if !endpoint.is_http2 {
            return vec![Self::Http1(http1::Http1Client::new(
                endpoint,
                bytes_per_second,
            ))];
        }
        let client = http2::Http2Client::new(endpoint, bytes_per_second, streams);
        std::iter::repeat_n(client, streams)
            .map(Self::Http2)
            .collect()
    }

    /// A client with a connection to itself and no cap on its bandwidth.
    pub(crate) fn alone(endpoint: &'static Endpoint) -> Self {
        match endpoint.is_http2 {
            true => Self::Http2(http2::Http2Client::new(endpoint, None, 1)),
            false => Self::Http1(http1::Http1Client::new(endpoint, None)),
        }
    }

    /// Sends `request`. The reply's body goes to `sink`, and its first `keep_bytes` are kept.
    pub(crate) async fn exchange(
        &mut self,
        request: Request<'_>,
        keep_bytes: usize,
        sink: impl FnMut(&[u8]),
    ) -> Result<Exchange, Failure> {
        match self {
            Self::Http1(client) => client.exchange(request, keep_bytes, sink).await,
            Self::Http2(client) => client.exchange(request, keep_bytes, sink).await,
        }
    }
}
