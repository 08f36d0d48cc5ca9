//! What only HTTP/2 has. `TEST_HTTP=2` runs the other tests over it.

mod frames;
mod hanging_up;
mod limits;
mod negotiation;
mod raw;
mod streams;

use forebay_tests::{Http2, Server, Stream};

fn connect(server: &Server) -> Http2 {
    Http2::connect(server.address)
}

/// Opens a `PUT` of `len` bytes, and waits until the server wants them.
#[track_caller]
fn begin(client: &Http2, name: &str, len: usize) -> Stream {
    let headers = [&*format!("Content-Length: {len}"), "Expect: 100-continue"];
    let mut stream = client.open(&format!("PUT /files/{name}"), &headers);
    stream.interim().expect(100);
    stream
}
