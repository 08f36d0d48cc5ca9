//! docs/guides/web-application.md: its signing code, and its example application in Chromium.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{Client, Server, eventually, noise, scratch, walk};

use crate::programs::{Shell, blocks, free_address, output_of, shell};

const GUIDE: &str = include_str!("../../docs/guides/web-application.md");

#[test]
fn tickets_from_the_guides_code_are_good() {
    let dir = scratch();
    output_of(&mut shell(
        blocks(GUIDE, "sh")[0].lines().next().unwrap(),
        dir.path(),
    ));
    let secret = dir.path().join("secret");
    let server = Server::start(&["--ticket-secret-file", secret.to_str().unwrap()]);
    for (program, flag, language, call) in [
        ("python3", "-c", "python", "print(ticket_for(42))"),
        ("node", "-e", "js", "console.log(ticketFor(42))"),
    ] {
        let code = [blocks(GUIDE, language)[0], call].concat();
        let ticket = output_of(
            Command::new(program)
                .args([flag, &code])
                .current_dir(dir.path()),
        );
        let auth = format!("Authorization: Bearer {}", ticket.trim());
        let receipt = server.request("POST /files/", &[&auth], b"x").json(201);
        assert!(
            receipt["url"]
                .as_str()
                .unwrap()
                .starts_with("/files/users/42/")
        );
        assert_eq!(receipt["meta"]["user"], 42);
    }
}

#[test]
fn a_user_of_the_example_logs_in_uploads_and_is_held_to_a_quota() {
    let (dir, [site, uploads]) = (scratch(), [(); 2].map(|()| free_address()));
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let example = dir.path().join("server/example");
    fs::create_dir_all(&example).unwrap();
    for name in ["app.cjs", "uppy.js"] {
        fs::copy(
            checkout.join("server/example").join(name),
            example.join(name),
        )
        .unwrap();
    }
    // In the place of the guide's `npm install`.
    let installed = std::env::var("NODE_PATH").unwrap();
    std::os::unix::fs::symlink(installed, example.join("node_modules")).unwrap();
    let commands = blocks(GUIDE, "sh")[2]
        .lines()
        .filter(|line| !line.starts_with("npm "));
    let script = commands
        .collect::<Vec<_>>()
        .join("\n")
        .replace(":3000", &format!(":{}", site.port()));
    let mut both = shell(&script, dir.path());
    both.env("PORT", site.port().to_string())
        .env("UPLOADS", format!("http://localhost:{}", uploads.port()))
        .env("FOREBAY_LISTEN", uploads.to_string());
    let _both = Shell(both.spawn().unwrap());
    eventually("both listen", || {
        [site, uploads]
            .iter()
            .all(|&address| Client::connect(address).is_ok())
    });

    let sizes = [
        ("<b>form & å.txt", 300_000),
        ("uppy.bin", 9_000_000),
        ("large.bin", 15_000_000),
    ];
    for (name, len) in sizes {
        fs::write(dir.path().join(name), noise(1, len)).unwrap();
    }
    let mut node = Command::new("node");
    node.arg(checkout.join("tests/system/web_application.cjs"));
    output_of(
        node.args([site, uploads].map(|address| address.port().to_string()))
            .current_dir(dir.path()),
    );
    let files = dir.path().join("forebay-data/files");
    assert_eq!(
        walk(&files),
        ["users/ada/<b>form & å.txt", "users/ada/uppy.bin"]
    );
    for (name, len) in &sizes[..2] {
        assert!(fs::read(files.join("users/ada").join(name)).unwrap() == noise(1, *len));
    }
    // The application believes only calls that are signed.
    Client::connect(site)
        .unwrap()
        .request("POST /approve", &[], b"{}")
        .expect(500);
}
