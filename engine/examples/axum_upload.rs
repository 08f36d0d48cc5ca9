//! An axum application that takes a typed form, and saves its file under `uploads/`.
//!
//! ```sh
//! cargo run -p forebay-engine --features axum --example axum_upload
//! curl -F title=Dawn -F clip=@Cargo.toml http://127.0.0.1:3000/
//! ```

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use forebay_engine::extract::{FormLayer, TypedForm};
use forebay_engine::form::{Entry, Error, Limits, Options};
use tokio::net::TcpListener;

#[derive(serde::Deserialize)]
struct Upload {
    title: String,
    clip: Entry,
}

async fn upload(
    State(folder): State<PathBuf>,
    TypedForm(form): TypedForm<Upload>,
) -> Result<String, Error> {
    // The client's own name for the file is not safe as a path.
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    form.clip.save(folder.join(number.to_string())).await?;
    Ok(format!("{:?} is clip {number}\n", form.title))
}

fn app(folder: PathBuf) -> Router {
    let limits = Limits::default()
        .allow_names(["title", "clip"])
        .max_size_for("title", 200);
    Router::new()
        .route("/", post(upload))
        .layer(FormLayer::new(Options::from(limits).temp_dir(&folder)))
        .layer(DefaultBodyLimit::max(1 << 30))
        .with_state(folder)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    std::fs::create_dir_all("uploads")?;
    let listener = TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}/", listener.local_addr()?);
    axum::serve(listener, app("uploads".into())).await
}

#[tokio::test(flavor = "multi_thread")]
async fn it_saves_a_clip() {
    let folder = tempfile::tempdir().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = forebay_tests::Client::connect_http1(listener.local_addr().unwrap()).unwrap();
    tokio::spawn(axum::serve(listener, app(folder.path().into())).into_future());
    let form = "--B\r\nContent-Disposition: form-data; name=title\r\n\r\nDawn\r\n\
                --B\r\nContent-Disposition: form-data; name=clip; filename=a\r\n\r\nabc\r\n--B--";
    let reply = client.request(
        "POST /",
        &["Content-Type: multipart/form-data; boundary=B"],
        form.as_bytes(),
    );
    assert_eq!(reply.expect(200).text(), "\"Dawn\" is clip 1\n");
    assert_eq!(std::fs::read(folder.path().join("1")).unwrap(), b"abc");
}
