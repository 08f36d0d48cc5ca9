//! The engine inside a tokio program, with a sink that feeds another task: it counts the lines of
//! each uploaded file, and stores nothing.
//!
//! ```sh
//! cargo run --example pipeline
//! curl -F a=@Cargo.toml -F b=@README.md http://127.0.0.1:8080/
//! ```

use std::time::Duration;

use forebay_engine::{
    Destination, Handler, Outcome, PartBegin, Problem, Reply, Request, Server, Sink,
};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

struct LineCounter;

/// The channel is short, so a slow consumer slows the client and nothing piles up.
struct Feed(mpsc::Sender<Vec<u8>>);

impl Sink for Feed {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        Ok(self.0.send(bytes.to_vec()).await?)
    }
}

impl Handler for LineCounter {
    type State = Vec<(String, JoinHandle<usize>)>;

    async fn part_begin(
        &self,
        _: &Request,
        counts: &mut Self::State,
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        let (sender, mut receiver) = mpsc::channel::<Vec<u8>>(2);
        let count = tokio::spawn(async move {
            let mut lines = 0;
            while let Some(bytes) = receiver.recv().await {
                lines += bytes.iter().filter(|&&byte| byte == b'\n').count();
            }
            lines
        });
        counts.push((part.head().filename().unwrap_or("").to_owned(), count));
        Ok(Destination::sink(Feed(sender)))
    }

    async fn complete(
        &self,
        _: &Request,
        counts: &mut Self::State,
        _: Outcome,
    ) -> Result<Reply, Problem> {
        let mut text = String::new();
        for (name, count) in counts {
            text += &format!("{name:?}: {} lines\n", count.await?);
        }
        Ok(Reply::new(200).text(text))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::without_store().start(LineCounter)?;
    println!(
        "listening on http://{}; Ctrl-C stops it",
        server.local_addr()
    );
    tokio::signal::ctrl_c().await?;
    server.stopper().stop(Duration::from_secs(10));
    Ok(server.stopped().await?)
}
