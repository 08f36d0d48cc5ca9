//! The parser beside multer and bare `memmem`: `cargo bench -p forebay-benches`.
//! With `-- --interleaved` it prints one table of ratios instead of criterion's statistics.
//!
//! `parser` is the framing alone. `reader` and `multer` do the same job as each other: they take a
//! stream of `Bytes`, decode each head, and give a file as chunks and a field as a string.

mod bodies;

use std::{
    convert::Infallible,
    error::Error,
    hint::black_box,
    pin::pin,
    task::Poll,
    time::{Duration, Instant},
};

use bodies::{BROWSER_BOUNDARY, Body, CURL_BOUNDARY};
use bytes::Bytes;
use criterion::{Criterion, Throughput};
use forebay_engine::{
    form::{Limits, StreamReader},
    multipart::{Event, Parser},
};
use futures_util::{FutureExt, Stream, stream};
use memchr::memmem::Finder;

/// The bytes of data found.
type Found = Result<usize, Box<dyn Error>>;
type Contender = (&'static str, fn(&Body) -> Found);

const MEMMEM: Contender = ("memmem", memmem);
const PARSER: Contender = ("parser", parser);
const READER: Contender = ("reader", |body| run(reader(body)));
const MULTER: Contender = ("multer", |body| run(multer(body)));

/// The floor: a search of each piece for the delimiter, which parses nothing.
fn memmem(body: &Body) -> Found {
    let delimiter = format!("\r\n--{}", body.boundary);
    let finder = Finder::new(&delimiter);
    for piece in &body.pieces {
        black_box(finder.find_iter(piece).count());
    }
    Ok(body.data_len)
}

fn parser(body: &Body) -> Found {
    let mut parser = Parser::new(body.boundary)?;
    let mut found = 0;
    for piece in &body.pieces {
        let mut input = &piece[..];
        while let Some(event) = parser.next_event(&mut input)? {
            if let Event::Data(bytes) | Event::Buffered(bytes) = black_box(event) {
                found += bytes.len();
            }
        }
    }
    Ok(found)
}

/// Pending before each piece, as a socket is. From a stream that is always ready, multer would
/// gather the whole body first, and be slower for it.
fn pieces(body: &Body) -> impl Stream<Item = Result<Bytes, Infallible>> + Send {
    let (mut pieces, mut ready) = (body.pieces.iter().cloned().map(Ok), true);
    stream::poll_fn(move |_| {
        ready = !ready;
        if ready {
            Poll::Ready(pieces.next())
        } else {
            Poll::Pending
        }
    })
}

fn run(future: impl Future<Output = Found>) -> Found {
    let mut future = pin!(future);
    loop {
        if let Some(found) = future.as_mut().now_or_never() {
            return found;
        }
    }
}

async fn reader(body: &Body) -> Found {
    let content_type = format!("multipart/form-data; boundary={}", body.boundary);
    let mut reader = StreamReader::new(pieces(body), content_type, Limits::default())?;
    let mut found = 0;
    while let Some(mut part) = reader.next_part().await? {
        black_box(part.name());
        if !part.is_file() {
            found += black_box(part.text().await?).len();
            continue;
        }
        while let Some(chunk) = part.chunk().await? {
            found += black_box(chunk).len();
        }
    }
    Ok(found)
}

async fn multer(body: &Body) -> Found {
    let mut multipart = multer::Multipart::new(pieces(body), body.boundary);
    let mut found = 0;
    while let Some(mut field) = multipart.next_field().await? {
        black_box(field.name());
        if field.file_name().is_none() {
            found += black_box(field.text().await?).len();
            continue;
        }
        while let Some(chunk) = field.chunk().await? {
            found += black_box(chunk).len();
        }
    }
    Ok(found)
}

struct Row {
    name: String,
    body: Body,
    contenders: &'static [Contender],
}

fn rows() -> Vec<Row> {
    let row = |name: &str, body, contenders| Row {
        name: name.to_owned(),
        body,
        contenders,
    };
    let mut rows = vec![
        row(
            "file",
            Body::random_file(),
            &[MEMMEM, PARSER, READER, MULTER][..],
        ),
        row("fields", Body::small_fields(), &[MULTER, PARSER, READER]),
    ];
    for (client, boundary) in [
        ("browser", BROWSER_BOUNDARY),
        ("curl", CURL_BOUNDARY),
        ("short", "AaB03x"),
    ] {
        for (kind, body) in Body::awkward_files(boundary) {
            rows.push(row(&format!("awkward/{client}/{kind}"), body, &[PARSER]));
        }
    }
    rows
}

fn parse_once(contender: &Contender, body: &Body) {
    assert_eq!(contender.1(black_box(body)).ok(), Some(body.data_len));
}

/// Criterion times one contender after another, so on a shared machine its ratios drift. This takes
/// turns, and gives each one's median and its speed relative to the row's first.
fn print_interleaved(row: &Row) {
    let rounds = if row.contenders.len() > 1 { 501 } else { 31 };
    let mut times = vec![Vec::new(); row.contenders.len()];
    for _ in 0..rounds {
        for (contender, times) in row.contenders.iter().zip(&mut times) {
            // Once untimed, so that none finds the cache as another left it.
            parse_once(contender, &row.body);
            let start = Instant::now();
            parse_once(contender, &row.body);
            times.push(start.elapsed());
        }
    }
    times.iter_mut().for_each(|times| times.sort());
    for ((name, _), own) in row.contenders.iter().zip(&times) {
        let seconds = own[rounds / 2].as_secs_f64();
        let rate = row.body.len() as f64 / seconds / f64::from(1 << 30);
        let ratio = times[0][rounds / 2].as_secs_f64() / seconds;
        println!(
            "{:28} {name:7} {:8.1} µs {rate:6.2} GiB/s {ratio:5.2}×",
            row.name,
            seconds * 1e6
        );
    }
}

fn main() {
    if std::env::args().any(|argument| argument == "--interleaved") {
        return rows().iter().for_each(print_interleaved);
    }
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .configure_from_args();
    for Row {
        name,
        body,
        contenders,
    } in rows()
    {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Bytes(body.len()));
        for contender in contenders {
            group.bench_function(contender.0, |bencher| {
                bencher.iter(|| parse_once(contender, &body))
            });
        }
    }
    criterion.final_summary();
}
