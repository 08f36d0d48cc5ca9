//! `peer-axum DIR ADDRESS [--fsync | --typed | --parts]`: a careful axum upload handler. It streams each file part
//! through a large buffer to a file of its own, on one runtime thread, as suits one core. The last
//! two flags put one of forebay's extractors in its place.

mod ours;

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::extract::{DefaultBodyLimit, Multipart, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::serve::ListenerExt;
use forebay_engine::extract::FormLayer;
use forebay_engine::form::Options;
use tokio::fs::File;
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio::net::TcpListener;

const WRITE_BUFFER_BYTES: usize = 256 << 10;

struct Store {
    dir: PathBuf,
    fsync: bool,
    next_name: AtomicU64,
}

impl Store {
    fn next_path(&self) -> PathBuf {
        let name = self.next_name.fetch_add(1, Ordering::Relaxed);
        self.dir.join(name.to_string())
    }

    /// Gives the fields' values.
    async fn save(&self, mut form: Multipart) -> Result<Vec<String>, Box<dyn Error + Send + Sync>> {
        let mut tags = Vec::new();
        while let Some(mut part) = form.next_field().await? {
            if part.file_name().is_none() {
                tags.push(part.text().await?);
                continue;
            }
            let file = File::create(self.next_path()).await?;
            let mut file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
            while let Some(chunk) = part.chunk().await? {
                file.write_all(&chunk).await?;
            }
            file.flush().await?;
            if self.fsync {
                file.get_ref().sync_all().await?;
            }
        }
        Ok(tags)
    }
}

async fn upload(State(store): State<Arc<Store>>, form: Multipart) -> (StatusCode, String) {
    match store.save(form).await {
        Ok(tags) => (StatusCode::CREATED, tags.len().to_string()),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    let (dir, address, handler) = match args[..] {
        [dir, address] | [dir, address, "--fsync"] => (dir, address, post(upload)),
        [dir, address, "--typed"] => (dir, address, post(ours::typed)),
        [dir, address, "--parts"] => (dir, address, post(ours::parts)),
        _ => return Err("usage: peer-axum DIR ADDRESS [--fsync | --typed | --parts]".into()),
    };
    let store = Store {
        dir: dir.into(),
        fsync: args.contains(&"--fsync"),
        next_name: AtomicU64::new(0),
    };
    let app = Router::new()
        .route("/files/", handler)
        .layer(FormLayer::new(Options::default().temp_dir(dir)))
        .layer(DefaultBodyLimit::disable())
        .with_state(Arc::new(store));
    let listener = TcpListener::bind(address).await?.tap_io(|socket| {
        // Without it the reply may wait for an acknowledgement; failing to set it only costs speed.
        let _ = socket.set_nodelay(true);
    });
    Ok(axum::serve(listener, app).await?)
}
