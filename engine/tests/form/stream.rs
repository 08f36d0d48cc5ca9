//! The pull reader over a stream.

use std::{cell::Cell, fs, io, task::Poll};

use bytes::Bytes;
use forebay_engine::form::{Error, Form, Limits, StreamReader};
use futures_util::{FutureExt, Stream, StreamExt, stream};

use crate::bodies::{FORM, body, field, file};

/// Gives `body` in pieces, and is pending once before each.
fn hesitant(mut body: Bytes, size: usize) -> impl Stream<Item = io::Result<Bytes>> {
    let mut pending = false;
    stream::poll_fn(move |cx| {
        pending = !pending;
        if pending {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready((!body.is_empty()).then(|| Ok(body.split_to(size.min(body.len())))))
    })
}

#[tokio::test]
async fn chunks_are_slices_of_the_streams_own_bytes() {
    let body = Bytes::from(body(&[file("f", "x".repeat(10_000))]));
    let mut reader =
        StreamReader::new(hesitant(body.clone(), 3000), FORM, Limits::default()).unwrap();
    let chunks: Vec<_> = reader
        .next_part()
        .await
        .unwrap()
        .unwrap()
        .map(Result::unwrap)
        .collect()
        .await;
    assert!(
        chunks
            .iter()
            .all(|chunk| body.as_ptr_range().contains(&chunk.as_ptr()))
    );
    assert_eq!((chunks.len(), chunks.concat()), (4, b"x".repeat(10_000)));
}

#[tokio::test]
async fn it_runs_in_a_spawned_task() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved");
    let body = Bytes::from(body(&[
        field("a", "é"),
        file("f", "a\r\n--Bx"),
        file("g", "2"),
        field("k", b"\xc1"),
    ]));
    let task = tokio::spawn(async move {
        let mut reader = StreamReader::new(hesitant(body.clone(), 1), FORM, Limits::default())?;
        assert_eq!(reader.next_part().await?.unwrap().text().await?, "é");
        assert_eq!(reader.next_part().await?.unwrap().save(&path).await?, 7);
        assert_eq!(fs::read(&path).unwrap(), b"a\r\n--Bx");
        assert_eq!(reader.next_part().await?.unwrap().bytes().await?, "2");
        assert_eq!(
            reader
                .next_part()
                .await?
                .unwrap()
                .text_with_charset("koi8-r")
                .await?,
            "а"
        );
        assert!(reader.next_part().await?.is_none());
        Form::read_stream(hesitant(body, 5), FORM, Limits::default()).await
    });
    assert_eq!(task.await.unwrap().unwrap().files().count(), 2);
}

#[test]
fn dropped_futures_lose_nothing() {
    let data = "a\r\n--B-\r\n--Bx\r";
    let body = Bytes::from(body(&[file("f", data), file("g", data)]));
    let mut reader = StreamReader::new(hesitant(body, 2), FORM, Limits::default()).unwrap();
    let mut seen = Vec::new();
    loop {
        let Some(part) = reader.next_part().now_or_never() else {
            continue;
        };
        let Some(mut part) = part.unwrap() else { break };
        loop {
            let Some(chunk) = part.chunk().now_or_never() else {
                continue;
            };
            let Some(chunk) = chunk.unwrap() else { break };
            seen.extend(chunk);
        }
    }
    assert_eq!(seen, data.repeat(2).as_bytes());
}

#[tokio::test]
async fn it_does_not_read_ahead_of_its_consumer() {
    let pulled = Cell::new(0);
    let source = hesitant(body(&[file("f", "x".repeat(10_000))]).into(), 1000);
    let source = source.inspect(|_| pulled.set(pulled.get() + 1));
    let mut reader = StreamReader::new(source, FORM, Limits::default()).unwrap();
    reader
        .next_part()
        .await
        .unwrap()
        .unwrap()
        .chunk()
        .await
        .unwrap();
    assert_eq!(pulled.get(), 1);
}

#[tokio::test]
async fn the_streams_error_is_kept_as_the_source_and_ends_the_part() {
    let pieces = [
        Ok(file("f", "data")),
        Ok(Vec::new()),
        Err(io::Error::other("gone")),
    ];
    let mut reader = StreamReader::new(stream::iter(pieces), FORM, Limits::default()).unwrap();
    let items: Vec<Result<Bytes, Error>> =
        reader.next_part().await.unwrap().unwrap().collect().await;
    let [Ok(_), Err(error)] = &items[..] else {
        panic!("{items:?}")
    };
    assert_eq!(
        std::error::Error::source(error).unwrap().to_string(),
        "gone"
    );
    assert_eq!(reader.next_part().await.unwrap_err().code(), "read_failed");
}
