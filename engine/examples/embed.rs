//! An upload server whose handler only names files: `embed DIR ADDRESS`.
//!
//! ```sh
//! cargo run --release --example embed -- /tmp/uploads 127.0.0.1:8080
//! curl -F avatar=@me.png http://127.0.0.1:8080/
//! ```

use forebay_engine::{Destination, Handler, PartBegin, Problem, Request, Server};

struct ByField;

impl Handler for ByField {
    type State = ();

    async fn part_begin(
        &self,
        request: &Request,
        _: &mut (),
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        let (field, name) = (part.head().name(), part.head().filename().unwrap_or(""));
        Ok(Destination::store_as(format!(
            "{field}/{}-{name}",
            request.id()
        )))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let dir = arguments.next().ok_or("usage: embed DIR ADDRESS")?;
    let address = arguments
        .next()
        .ok_or("usage: embed DIR ADDRESS")?
        .parse()?;
    let server = Server::builder(dir).listen(address).start(ByField)?;
    println!("listening on http://{}", server.local_addr());
    Ok(server.wait()?)
}
