//! An axum handler that streams an upload through `StreamReader` and hashes each file.
//!
//! ```sh
//! cargo run --example axum_upload
//! curl -F title=Dawn -F file=@Cargo.toml http://127.0.0.1:3000/
//! ```

use axum::{
    Router,
    body::Body,
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE},
    routing::post,
};
use forebay_engine::form::{Error, Limits, StreamReader};
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

async fn describe(headers: HeaderMap, body: Body) -> Result<String, Error> {
    let content_type = headers
        .get(CONTENT_TYPE)
        .map_or(&[][..], |value| value.as_bytes());
    let limits = Limits::default().max_file_size(1 << 30);
    let mut reader = StreamReader::new(body.into_data_stream(), content_type, limits)?;
    let mut reply = String::new();
    while let Some(mut part) = reader.next_part().await? {
        reply += &format!("{:?}: ", part.name());
        if part.is_file() {
            let mut hash = Sha256::new();
            while let Some(chunk) = part.chunk().await? {
                hash.update(&chunk);
            }
            let hex = hash.finalize().0.map(|byte| format!("{byte:02x}"));
            reply += &format!("SHA-256 {}\n", hex.concat());
        } else {
            reply += &format!("{:?}\n", part.text().await?);
        }
    }
    Ok(reply)
}

async fn upload(headers: HeaderMap, body: Body) -> Result<String, (StatusCode, String)> {
    describe(headers, body).await.map_err(|error| {
        let status = StatusCode::from_u16(error.status()).unwrap_or(StatusCode::BAD_REQUEST);
        (status, format!("{error}\n"))
    })
}

fn app() -> Router {
    Router::new().route("/", post(upload))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}/", listener.local_addr()?);
    axum::serve(listener, app()).await
}

#[tokio::test]
async fn it_answers_over_a_socket() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app()).into_future());
    let file = "--B\r\nContent-Disposition: form-data; name=f; filename=a\r\n\r\nabc";
    for (end, expected) in [
        ("\r\n--B--", "\"f\": SHA-256 ba7816bf"),
        ("", "400 Bad Request"),
    ] {
        let request = format!(
            "POST / HTTP/1.0\r\nContent-Type: multipart/form-data; boundary=B\r\n\
             Content-Length: {}\r\n\r\n{file}{end}",
            file.len() + end.len()
        );
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        assert!(reply.contains(expected), "{reply}");
    }
}
