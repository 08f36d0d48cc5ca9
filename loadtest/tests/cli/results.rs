//! The text and the page.

use crate::server::serve;
use crate::{Run, command};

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
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(page.contains("&lt;script&gt;alert(1)"));
    for unwanted in ["<script", "src=", "href=", "NaN", "hunter2"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
    assert!(!run.stdout.contains("hunter2"));
}
