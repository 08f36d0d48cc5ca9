//! `forebay health`, `forebay manual` and `forebay completions`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use forebay_tests::{Server, binary, scratch};

/// The exit code, and all that was printed.
fn forebay(words: &[&str], variables: &[(&str, &str)]) -> (i32, String) {
    let output = Command::new(binary("forebay"))
        .args(words)
        .env_clear()
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub(crate) fn help_of_serve() -> String {
    forebay(&["serve", "--help"], &[]).1
}

/// The long flags that some lines of help define.
pub(crate) fn flags_in(help: &str) -> Vec<String> {
    help.lines()
        .filter_map(|line| line.strip_prefix("      --")?.split(' ').next())
        .map(str::to_owned)
        .collect()
}

pub(crate) fn flags_of_serve() -> Vec<String> {
    let help = help_of_serve();
    let flags = flags_in(&help);
    assert!(flags.len() > 30, "{help}");
    flags
}

#[test]
fn health_finds_the_server_by_flag_or_variable_and_needs_no_token() {
    let server = Server::start(&["--token", "a-token-that-is-long-enough"]);
    let address = server.address.to_string();
    let healthy = (0, format!("healthy: http://{address}/healthz\n"));
    assert_eq!(forebay(&["health", "--listen", &address], &[]), healthy);
    let unspecified = format!("0.0.0.0:{}", server.address.port());
    assert_eq!(
        forebay(&["health"], &[("FOREBAY_LISTEN", &unspecified)]),
        healthy
    );
}

#[test]
fn health_speaks_tls_when_the_config_file_has_a_certificate_for_any_name() {
    let dir = scratch();
    let [certificate, key, config] = ["cert.pem", "key.pem", "forebay.toml"]
        .map(|name| dir.path().join(name).display().to_string());
    let made = rcgen::generate_simple_self_signed(["uploads.example".into()]).unwrap();
    fs::write(&certificate, made.cert.pem()).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let server = Server::start(&["--tls-cert", &certificate, "--tls-key", &key]);
    let address = server.address.to_string();
    let settings = format!("listen = {address:?}\ntls-cert = {certificate:?}\ntls-key = {key:?}");
    fs::write(&config, settings).unwrap();
    assert_eq!(
        forebay(&["health", "--config", &config], &[]),
        (0, format!("healthy: https://{address}/healthz\n"))
    );
    assert_eq!(forebay(&["health", "--listen", &address], &[]).0, 1);
}

#[test]
fn health_uses_no_proxy() {
    let server = Server::start(&[]);
    let (proxy, address) = listener();
    let url = format!("http://{address}");
    let (code, text) = forebay(
        &["health", "--listen", &server.address.to_string()],
        &[("http_proxy", &url), ("ALL_PROXY", &url)],
    );
    assert_eq!(code, 0, "{text}");
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err());
}

#[test]
fn health_fails_on_a_bad_status_on_silence_and_on_a_port_left_to_chance() {
    let (listener, address) = listener();
    let fails = |flags: &[&str], reason: &str| {
        let (code, text) = forebay(&[&["health", "--listen"], flags].concat(), &[]);
        assert!(code == 1 && text.contains(reason), "{code}: {text}");
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut stream, _) = listener.accept().unwrap();
            let mut lines = BufReader::new(&stream).lines();
            while !lines.next().unwrap().unwrap().is_empty() {}
            stream
                .write_all(b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n")
                .unwrap();
        });
        fails(&[&address], "answered 503");
    });
    fails(&[&address, "--timeout", "100ms"], "none came within 100ms");
    fails(&["127.0.0.1:0"], "give the one that the server took");
}

#[test]
fn the_manual_is_one_page_with_every_subcommand_and_flag() {
    let (code, page) = forebay(&["manual"], &[]);
    assert_eq!(code, 0);
    assert_eq!(page.matches("\n.TH ").count(), 1);
    for name in ["SERVE", "TICKET", "VERIFY", "HEALTH", "COMPLETIONS"] {
        assert!(page.contains(&format!(".SH \"FOREBAY {name}\"")), "{name}");
    }
    let page = page.replace("\\-", "-");
    for flag in flags_of_serve() {
        assert!(page.contains(&format!("\\fB--{flag}\\fR")), "{flag}");
    }
}

#[test]
fn completions_name_every_flag_whatever_the_settings_are() {
    let flags = flags_of_serve();
    for (shell, prefix) in [("bash", "--"), ("zsh", "--"), ("fish", "-l ")] {
        let (code, script) = forebay(&["completions", shell], &[("FOREBAY_WORKERS", "many")]);
        assert_eq!(code, 0, "{script}");
        for flag in &flags {
            assert!(script.contains(&format!("{prefix}{flag}")), "{flag}");
        }
    }
    assert_eq!(forebay(&["completions", "csh"], &[]).0, 2);
}
