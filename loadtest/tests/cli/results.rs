//! The text and the page.

use std::time::{Duration, SystemTime};

use crate::server::{Store, serve};
use crate::{Run, command, load_with_page};

#[test]
fn text_and_page_give_the_figures_and_keep_the_servers_words_as_text() {
    let url = serve(|call| {
        call.body()?;
        let status = if call.path.starts_with("/files/0") {
            400
        } else {
            201
        };
        call.reply(status, "", b"<script>alert(1)</script>")
    });
    let page = tempfile::NamedTempFile::new().unwrap();
    let url = format!("{url}{{number}}?token=hunter2");
    let run = Run::from(
        command(&url, "-n 5 --report", &[page.path().to_str().unwrap()])
            .output()
            .unwrap(),
    );
    let page = std::fs::read_to_string(page).unwrap();

    for words in [
        "4 succeeded, 1 failed",
        "(4 MiB of files)",
        "Last byte to reply",
        "1  HTTP 400 Bad Request",
    ] {
        assert!(run.stdout.contains(words), "{}", run.stdout);
    }
    assert_eq!(run.stderr, "", "progress is for terminals only");
    assert_eq!(page.matches("<svg").count(), 4);
    assert!(page.contains("&lt;script&gt;alert(1)"));
    for unwanted in ["<script", "src=", "href=", "NaN", "hunter2"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
    assert!(!run.stdout.contains("hunter2"));
}

#[test]
fn the_page_has_the_date_and_latency_over_time() {
    let url = serve(|call| {
        call.body()?;
        std::thread::sleep(Duration::from_millis(60));
        call.reply(201, "", b"")
    });
    let earliest = SystemTime::now() - Duration::from_secs(1);
    let (run, page) = load_with_page(&url, "-n 6 -c 1 -s 1", &[]);
    let date = run.json["started_at"].as_str().unwrap();
    assert!((earliest..SystemTime::now()).contains(&humantime::parse_rfc3339(date).unwrap()));
    assert!(page.contains(&format!("{} {} UTC", &date[..10], &date[11..19])));
    assert!(page.contains("Latency over time"));

    let mut slowest: f64 = 0.0;
    for interval in run.json["timeline"].as_array().unwrap() {
        let latency = &interval["latency_ms"];
        assert_eq!(latency.is_null(), interval["uploads_per_second"] == 0.0);
        if let Some(max) = latency["max"].as_f64() {
            assert!((60.0..=max).contains(&latency["p50"].as_f64().unwrap()));
            slowest = slowest.max(max);
        }
    }
    assert_eq!(run.json["latency_ms"]["max"], slowest);
}

#[test]
fn the_command_is_shown_without_credentials_however_they_are_spelled() {
    let url = Store::default().serve();
    let header = "-H 'Authorization: REDACTED'";
    for (given, shown) in [
        (&["-u", "ann:hunter2"][..], "-u REDACTED"),
        (&["-uann:hunter2"], "-u REDACTED"),
        (&["-u=ann:hunter2"], "-u REDACTED"),
        (&["-kuann:hunter2"], "-k -u REDACTED"),
        (&["--user=a:hunter2", "--user", "b:hunter2"], "-u REDACTED"),
        (&["-HAuthorization:hunter2"], header),
        (&["--header=Authorization: hunter2"], header),
        (&["--header", "cOOkie: a=hunter2"], "-H 'cOOkie: REDACTED'"),
        (&["-H", "X-Api-Key: hunter2"], "-H 'X-Api-Key: REDACTED'"),
        (&["-H", "X-Who: Bearer hunter2"], "-H 'X-Who: REDACTED'"),
        (
            &["-H", "Referer: http://a:hunter2@b/?c=hunter2"],
            "-H 'Referer: http://REDACTED@b/?REDACTED'",
        ),
        (&["-Fpassword=hunter2"], "-F 'password=REDACTED'"),
        (&["--field=user_pin=hunter2"], "-F 'user_pin=REDACTED'"),
        (
            &["-F", r#"meta={"token": "hunter2"}"#],
            "-F 'meta=REDACTED'",
        ),
        (
            &["--form-string=csrf=@hunter2"],
            "--form-string 'csrf=REDACTED'",
        ),
        (&["-F", "album=cats", "-XPOST"], "-F 'album=cats' -m POST"),
        (
            &["--form-string", "a=</code><script>"],
            "--form-string 'a=</code><script>'",
        ),
    ] {
        let (run, page) = load_with_page(&format!("{url}?k=hunter2"), "-n1", given);
        run.assert_succeeded(1);
        let expected = format!("forebay-load '{url}?REDACTED' -n 1 {shown} --report ");
        let command = run.json["command"].as_str().unwrap();
        assert!(command.starts_with(&expected), "{command}");
        assert!(page.contains(&expected.replace('<', "&lt;").replace('>', "&gt;")));
        assert!(!page.contains("hunter2") && !run.stdout.contains("hunter2"));
    }
}
