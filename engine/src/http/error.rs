//! The ways in which a request is malformed.

/// After any of these the next request's start is unknown, so an HTTP/1 connection must close.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("the request head is larger than the fixed limit of 64 KiB")]
    HeadTooLarge,
    #[error("the request has more than the fixed limit of 256 headers")]
    TooManyHeaders,
    #[error("the request head is not HTTP/1.x: {0}")]
    Syntax(httparse::Error),
    #[error("this port speaks plain HTTP, but the client began a TLS handshake")]
    UnexpectedTls,
    #[error("the client began with HTTP/2, which is switched off or comes too late")]
    UnexpectedHttp2,
    #[error("the request's Host header is not its :authority")]
    Authority,
    #[error("in HTTP/2, a header's value must not begin or end with white space")]
    PaddedValue,
    #[error("the request target is neither a path nor an absolute URL")]
    Target,
    #[error("an HTTP/1.1 request needs exactly one Host header")]
    Host,
    #[error("the Host header is not a host's name or address, with or without a port")]
    BadHost,
    #[error("Content-Length is not a plain decimal number")]
    BadLength,
    #[error("the request has Content-Length values that differ")]
    DifferingLengths,
    #[error("the request has both Content-Length and Transfer-Encoding")]
    LengthAndEncoding,
    #[error("the only Transfer-Encoding supported is a single `chunked`, in HTTP/1.1")]
    TransferEncoding,
    #[error("the only expectation supported is 100-continue")]
    Expectation,
    #[error("a chunk's size is not a hexadecimal number of at most 64 bits")]
    ChunkSize,
    #[error(
        "a line of the chunked framing does not end in CRLF, or a chunk is longer than its size"
    )]
    ChunkEnding,
    #[error("a chunk's size line, or the trailers, are larger than the fixed limit of 16 KiB")]
    ChunkLineTooLong,
}
