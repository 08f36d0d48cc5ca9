//! Forms, written and then read in each of the ways. `ok` fixes the type of an error.

use std::{borrow::Cow, fs, io, io::Read, io::Seek, path::Path};

use bytes::Bytes;
use forebay_engine::form::{self, Entry, Error, Form, Limits, OnReject, Options, Progress};
use forebay_engine::multipart::{Encoder, PartLabel};
use futures_util::{StreamExt, stream};

use crate::send;

fn ok<T>(result: Result<T, Error>) -> T {
    result.unwrap()
}

#[tokio::test]
async fn a_form_is_collected() -> io::Result<()> {
    let (dir, label) = (tempfile::tempdir()?, PartLabel::file("f", "d/a.txt"));
    let (kept, label) = (dir.path().join("k"), label.header("Content-ID", "<i>"));
    fs::write(&kept, "far too large")?;
    let body = form::ReadBody::with_encoder(Encoder::new()).bytes(&PartLabel::field("n"), "7");
    let body = body.reader(&label.unwrap(), &b"hello"[..], Some(5));
    let mut body = body.text("t", "é").file("big", &kept)?;
    let (kind, len, mut raw): (String, _, _) = (body.content_type(), body.content_length(), vec![]);
    same! { Some(body.read_to_end(&mut raw)? as u64) => len; }
    let limits = Limits::default().max_request_size(9999).max_file_size(5);
    let limits = limits.max_parts(9_usize).max_field_size(9_usize);
    let limits = ok(limits.allow_types(["*/*"])).on_reject(OnReject::Skip);
    let options = Options::default().limits(limits).content_length(len);
    let options = options.memory_threshold(2_usize).max_memory(99_usize);
    let options = options.on_progress(move |Progress { total, .. }| assert_eq!(total, len));
    let form: Form = ok(Form::read(&raw[..], &kind, options.temp_dir(dir.path())));
    let (file, rejected): (&Entry, &[form::Rejected]) = (form.get("f").unwrap(), form.rejected());
    let error: &Error = rejected[0].error();
    #[derive(serde::Deserialize)]
    struct Upload {
        n: u8,
        f: Entry,
    }
    let (upload, mut opened): (Upload, _) = (ok(form.deserialize()), send(ok(file.open())));
    let pieces = stream::iter([io::Result::Ok(raw.clone())]);
    same! {
        (upload.n, upload.f.size()) => (7, 5_u64); ok(form.text("t")) => Cow::from("é");
        form.text("absent").map_err(|error| error.code()) => Err("invalid_form");
        (send(form.get_all("n")).count(), send(form.files()).count()) => (1, 1);
        (form.root().unwrap().name(), form.by_content_id("cid:i").unwrap().name()) => ("n", "f");
        (rejected[0].head().name(), error.code(), error.status()) => ("big", "file_too_large", 413_u16);
        io::Error::from(error.clone()).downcast::<Error>()?.code() => "file_too_large";
        (file.is_file(), file.filename(), file.client_path()) => (true, Some("a.txt"), Some("d/a.txt"));
        file.content_type() => Some("application/octet-stream"); form.preamble() => &b""[..];
        (file.content_id(), file.header("content-id")) => (Some("<i>"), Some("<i>"));
        send(file.headers()).any(|header: (&str, &str)| header == ("Content-ID", "<i>")) => true;
        ok(file.bytes()) => Bytes::from("hello"); ok(file.text()) => Cow::from("hello");
        ok(file.text_with_charset("latin1")) => Cow::from("hello");
        file.path().is_some_and(|path: &Path| path.starts_with(&dir)) => true;
        opened.seek(io::SeekFrom::Start(3))? => 3; io::read_to_string(opened)? => "lo".into();
        ok(file.persist(&kept)) => (); fs::read_to_string(&kept)? => "hello".into();
        ok(Form::parse(&raw, &kind, Limits::default())).iter().len() => 4;
        ok(Form::parse_untyped(&raw, Limits::default())).iter().len() => 4;
        ok(send(Form::read_stream(pieces, &kind, Limits::default())).await).iter().len() => 4;
        OnReject::default() => OnReject::Fail;
    }
    Ok(())
}

#[tokio::test]
async fn a_form_is_read_part_by_part() -> io::Result<()> {
    let (dir, label) = (tempfile::tempdir()?, PartLabel::field("a"));
    let (path, piece) = (dir.path().join("saved"), Ok(Bytes::from("1")));
    let body = form::StreamBody::with_encoder(Encoder::new()).text("a", "0");
    let body = body.stream(&label, stream::iter([piece]), Some(1));
    let body = (2..6).fold(body, |body, n| body.bytes(&label, n.to_string()));
    let (kind, len): (String, Option<u64>) = (body.content_type(), body.content_length());
    let pieces: Vec<Bytes> = body.map(io::Result::unwrap).collect().await;
    let (raw, pieces) = (pieces.concat(), stream::iter(pieces).map(io::Result::Ok));
    let mut pull = ok(form::Reader::new(&raw[..], &kind, Limits::default()));
    let mut flow = ok(form::StreamReader::new(pieces, &kind, Limits::default()));

    same! {
        len => Some(raw.len() as u64); [pull.preamble(), flow.preamble()] => [&b""[..]; 2];
        ok(ok(pull.next_part()).unwrap().bytes()) => b"0".to_vec();
        ok(ok(pull.next_part()).unwrap().text()) => "1".to_owned();
        ok(ok(pull.next_part()).unwrap().text_with_charset("utf-8")) => "2".to_owned();
        ok(ok(pull.next_part()).unwrap().save(&path)) => 1_u64; fs::read(&path)? => b"3".to_vec();
        io::read_to_string(ok(pull.next_part()).unwrap())? => "4".into();
        ok(pull.next_part()).unwrap().name() => "a"; ok(pull.next_part()).is_none() => true;
        ok(send(ok(send(flow.next_part()).await).unwrap().bytes()).await) => Bytes::from("0");
        ok(send(ok(flow.next_part().await).unwrap().text()).await) => "1".to_owned();
        ok(send(ok(flow.next_part().await).unwrap().text_with_charset("utf-8")).await) => "2".to_owned();
        ok(send(ok(flow.next_part().await).unwrap().save(&path)).await) => 1_u64;
        ok(send(ok(flow.next_part().await).unwrap().chunk()).await) => Some(Bytes::from("4"));
        ok(flow.next_part().await).unwrap().next().await.map(ok) => Some(Bytes::from("5"));
    }
    Ok(())
}
