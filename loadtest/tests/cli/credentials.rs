//! `-u` reaches the server with every request, and no output.

use std::sync::mpsc;

use crate::server::{Store, serve};
use crate::{http2_server, load, load_as_text, load_with};

const PAIR: &str = "ann:open:sésame";
const BASIC: &str = "Basic YW5uOm9wZW46c8Opc2FtZQ==";

#[test]
fn every_request_carries_them_in_both_versions_of_http() {
    let (sender, received) = mpsc::channel();
    let (store, sender2) = (Store::default(), sender.clone());
    let http1 = serve(move |call| {
        let seen = (
            call.method.clone(),
            call.header("Authorization").map(String::from),
        );
        sender.send(seen).unwrap();
        if call.method != "PATCH" {
            return store.handle(call);
        }
        let body = call.body()?;
        store.0.lock().unwrap().insert(call.path.clone(), body);
        call.reply(204, "Upload-Offset: 9\r\n", b"")
    });
    let store = Store::default();
    let http2 = http2_server::serve(Default::default(), async move |mut call| {
        let seen = (
            call.request.method().to_string(),
            call.header("authorization").map(String::from),
        );
        sender2.send(seen).unwrap();
        call.store_in(&store).await
    });
    for (url, version) in [(http1, ""), (http2, "--http2")] {
        for (mode, methods) in [
            ("multipart", "POST GET"),
            ("raw", "PUT GET"),
            ("tus", "POST PATCH GET"),
        ] {
            load(
                &url,
                &format!("-n 1 -s 9 --verify --mode {mode} {version} -u {PAIR}"),
            )
            .assert_succeeded(1);
            let expected = methods
                .split(' ')
                .map(|method| (method.into(), Some(BASIC.into())));
            assert_eq!(
                received.try_iter().collect::<Vec<_>>(),
                expected.collect::<Vec<_>>()
            );
        }
    }
}

#[test]
fn a_server_that_quotes_them_does_not_get_them_printed() {
    // The longer refusal is cut short in the middle of the token.
    for padding in [0, 280] {
        let url = serve(move |call| {
            call.body()?;
            let words = format!("{} {BASIC} is {PAIR}", "x".repeat(padding));
            call.reply(401, "", words.as_bytes())
        });
        let page = tempfile::NamedTempFile::new().unwrap();
        let more = ["-u", PAIR, "--report", page.path().to_str().unwrap()];
        let json = load_with(&url, "-n 1 -s 1", &more).stdout;
        let text = load_as_text(&url, "-n 1 -s 1", &more).stdout;
        for output in [json, text, std::fs::read_to_string(&page).unwrap()] {
            assert!(output.contains("REDACTED"), "{output}");
            assert!(
                !output.contains("YW5u") && !output.contains("sésame"),
                "{output}"
            );
        }
    }
}

#[test]
fn mistakes_are_named_without_quoting_them() {
    let url = Store::default().serve();
    for (url, flags, message) in [
        (&url, "-u hunter2", "USER:PASSWORD"),
        (&url, "-u a:hunter2 -H authorization:hunter2", "not both"),
        (&url, "-H Authorization=hunter2", "NAME: VALUE"),
        (&url.replace("//", "//a:hunter2@"), "", "-u USER:PASSWORD"),
    ] {
        let run = load(url, flags);
        run.assert_did_not_start(message);
        assert!(!run.stderr.contains("hunter2"), "{}", run.stderr);
    }
}
