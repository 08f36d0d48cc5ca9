//! The Containerfile's image, with and without the seccomp profile.

use std::fs;
use std::net::{TcpStream, UdpSocket};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Command, Stdio};

use forebay_tests::{
    Client, FORM_TYPE, Form, MIB, Server, chunked, eventually, head, noise, scratch,
};

use super::podman::{Container, Volume, memlock, podman, server_image, unique_name};
use super::{free_address, packaging, seccomp};
use crate::programs::{Background, output_of};

pub(super) const TOKEN: &str = "a-token-for-the-container";
const USER: u32 = 65532;

fn authorization() -> String {
    format!("Authorization: Bearer {TOKEN}")
}

/// A server with no privilege, whose only writable folder is its volume.
fn serve(options: &[&str]) -> Container {
    let token = format!("--env=FOREBAY_TOKEN={TOKEN}");
    let memlock = format!("--ulimit=memlock={0}:{0}", memlock());
    let confined = [
        "--read-only",
        "--read-only-tmpfs=false",
        "--cap-drop=all",
        "--security-opt=no-new-privileges",
    ];
    Container::run(&[&confined, options, &[&token, &memlock, server_image()]].concat())
}

fn serve_published(options: &[&str]) -> Container {
    let publish = format!("--publish={}:8080", free_address());
    serve(&[options, &["--network=slirp4netns", &publish]].concat())
}

/// Sends a body of each kind, and gives each file's path and bytes.
pub(super) fn upload(container: &Container) -> Vec<(String, Vec<u8>)> {
    let mut client = Client::connect(container.address()).unwrap();
    let auth = authorization();
    let bodies = [1, 2, 3].map(|seed| noise(seed, 9 * MIB + 17));
    let form = Form::new().file("form.bin", &bodies[2]).end();
    let in_chunks = [auth.as_str(), "Transfer-Encoding: chunked"];
    let replies = [
        client.request("PUT /files/raw.bin", &[&auth], &bodies[0]),
        client
            .send(head("PUT /files/chunked.bin", &in_chunks, None))
            .send(chunked(&bodies[1], &[65536]))
            .reply(),
        client.request("POST /files/", &[&auth, FORM_TYPE], &form),
    ];
    let paths = replies.map(|reply| {
        let receipt = reply.json(201);
        receipt["files"][0]["path"].as_str().unwrap().to_owned()
    });
    paths.into_iter().zip(bodies).collect()
}

#[track_caller]
pub(super) fn assert_serves(container: &Container, files: &[(String, Vec<u8>)]) {
    let mut client = Client::connect(container.address()).unwrap();
    for (path, bytes) in files {
        let start = format!("GET /files/{path}");
        let reply = client.request(&start, &[&authorization()], b"");
        assert!(reply.expect(200).body == *bytes, "{path}");
        client.request(&start, &[], b"").expect(401);
    }
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn with_the_profile_it_uses_io_uring_as_no_root_and_the_volume_outlives_it() {
    let volume = Volume {
        name: unique_name(),
    };
    let mount = format!("--volume={}:/var/lib/forebay", volume.name);
    let profile = packaging("seccomp.json");
    let profile = format!("--security-opt=seccomp={}", profile.display());

    let first = serve_published(&[&mount, &profile]);
    assert!(first.banner().contains("I/O      io_uring"));
    assert!(first.is_healthy());
    let process = fs::metadata(format!("/proc/{}", first.inspect(".State.Pid"))).unwrap();
    assert_eq!((process.uid(), process.gid()), (USER, USER));
    let files = upload(&first);
    first.stop();
    drop(first);
    for (path, bytes) in &files {
        let file = volume.path().join("files").join(path);
        assert_eq!(fs::metadata(&file).unwrap().uid(), USER);
        assert!(fs::read(file).unwrap() == *bytes, "{path}");
    }

    // Without no-new-privileges, the runtime does more of its own work under the profile.
    let second = Container::run(&[
        "--init",
        "--network=slirp4netns",
        &format!("--publish={}:8080", free_address()),
        &format!("--env=FOREBAY_TOKEN={TOKEN}"),
        &mount,
        &profile,
        server_image(),
    ]);
    second.banner();
    assert_serves(&second, &files);
    let verify = ["exec", &second.name, "forebay", "verify"];
    assert!(output_of(&mut podman(&verify)).contains("3 files intact"));
    second.stop();
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn without_the_profile_it_falls_back_and_says_why() {
    let container = serve_published(&[]);
    let banner = container.banner();
    assert!(banner.contains("I/O      portable") && banner.contains("seccomp"));
    assert!(container.is_healthy());
    assert_serves(&container, &upload(&container));
    container.stop();
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn the_health_check_fails_while_the_server_does_not_answer() {
    let container = serve(&["--network=none"]);
    container.banner();
    for (signal, is_healthy) in [("--signal=STOP", false), ("--signal=CONT", true)] {
        output_of(&mut podman(&["kill", signal, &container.name]));
        assert_eq!(container.is_healthy(), is_healthy);
    }
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_does_not_start_without_an_access_setting() {
    let container = Container::run(&["--network=none", server_image()]);
    let code = output_of(&mut podman(&["wait", &container.name]));
    assert!(code.trim() == "1" && container.logs().contains("--token"));
}

/// An HTTPS webhook stops the start where no root certificate is found.
#[test]
#[ignore = "tests/release.sh runs it"]
fn it_has_root_certificates() {
    let container = serve(&[
        "--network=none",
        "--env=FOREBAY_WEBHOOK=https://localhost:8080/",
        "--env=FOREBAY_WEBHOOK_SECRET=whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=",
    ]);
    assert!(container.banner().contains("is listening"));
}

/// A name server on loopback, for which every name is 127.0.0.1. It ends with the process.
fn name_server() -> String {
    let socket = (1..255)
        .find_map(|host| UdpSocket::bind(format!("127.0.80.{host}:53")).ok())
        .unwrap();
    let address = socket.local_addr().unwrap().ip().to_string();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, peer)) = socket.recv_from(&mut query) {
            let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap();
            let question = &query[12..name_end + 5];
            let asks_for_ipv4 = question.ends_with(&[0, 1, 0, 1]);
            let header = [0x81, 0x80, 0, 1, 0, asks_for_ipv4.into(), 0, 0, 0, 0];
            let mut reply = [&query[..2], &header, question].concat();
            if asks_for_ipv4 {
                // The question's name, type A, class IN, 60 seconds, and four bytes.
                reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1]);
            }
            socket.send_to(&reply, peer).unwrap();
        }
    });
    address
}

/// Here a call that the profile lacks kills the process, so none is refused unnoticed.
#[test]
#[ignore = "tests/release.sh runs it"]
fn the_profile_has_every_call_for_tls_dns_webhooks_and_shipping() {
    let dir = scratch();
    let path = |name: &str| dir.path().join(name).display().to_string();
    let mut profile = seccomp::profile();
    profile["defaultAction"] = "SCMP_ACT_KILL_PROCESS".into();
    profile.as_object_mut().unwrap().remove("defaultErrnoRet");
    fs::write(path("seccomp.json"), profile.to_string()).unwrap();

    let names = ["application.test".into(), "127.0.0.1".into()];
    let made = rcgen::generate_simple_self_signed(names).unwrap();
    let (certificate, key) = (path("cert.pem"), path("key.pem"));
    fs::write(&certificate, made.cert.pem()).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();

    // Another forebay plays the application, and keeps each event as a file.
    let tls = ["--tls-cert", &certificate, "--tls-key", &key];
    let application = Server::start(&[&tls[..], &["--anonymous=create"]].concat());
    let webhook = format!("application.test:{}", application.address.port());
    let s3 = free_address();
    fs::create_dir_all(path("s3/media")).unwrap();
    let mut s3s = Command::new("s3s-fs");
    s3s.args([
        "--host=127.0.0.1",
        "--access-key=dummy",
        "--secret-key=hush",
    ])
    .args([format!("--port={}", s3.port()), path("s3")])
    .stdout(Stdio::null());
    let _s3s = Background(s3s.spawn().unwrap());
    eventually("the object store listens", || {
        TcpStream::connect(s3).is_ok()
    });

    let dns = format!("--dns={}", name_server());
    for (io, banner) in [("uring", "io_uring"), ("portable", "portable")] {
        let address = free_address();
        let container = serve(&[
            "--network=host",
            "--http-proxy=false",
            &dns,
            &format!("--security-opt=seccomp={}", path("seccomp.json")),
            &format!("--volume={}:/tls:ro", dir.path().display()),
            &format!("--env=FOREBAY_IO={io}"),
            &format!("--env=FOREBAY_LISTEN={address}"),
            "--env=FOREBAY_TLS_CERT=/tls/cert.pem",
            "--env=FOREBAY_TLS_KEY=/tls/key.pem",
            "--env=SSL_CERT_FILE=/tls/cert.pem",
            &format!("--env=FOREBAY_WEBHOOK=https://{webhook}/files/{io}/"),
            "--env=FOREBAY_WEBHOOK_SECRET=whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=",
            &format!("--env=FOREBAY_SHIP=s3://media/{io}"),
            &format!("--env=AWS_ENDPOINT_URL=http://s3.test:{}", s3.port()),
            "--env=AWS_ACCESS_KEY_ID=dummy",
            "--env=AWS_SECRET_ACCESS_KEY=hush",
        ]);
        assert!(container.banner().contains(&format!("I/O      {banner}")));
        assert!(container.is_healthy());
        output_of(&mut podman(&["kill", "--signal=HUP", &container.name]));

        let bytes = noise(4, 9 * MIB);
        fs::write(path("a.bin"), &bytes).unwrap();
        for action in [["-T", &path("a.bin")], ["-o", &path("back.bin")]] {
            output_of(
                Command::new("curl")
                    .args(["--fail", "--noproxy", "*", "--cacert", &certificate])
                    // Its name tells no type, so the file gets a label.
                    .args(["-H", "Content-Type: video/mp4"])
                    .args([
                        "-H",
                        &authorization(),
                        &format!("https://{address}/files/a.bin"),
                    ])
                    .args(action),
            );
        }
        assert!(fs::read(path("back.bin")).unwrap() == bytes);
        eventually("the webhook came", || {
            application.files().iter().any(|file| file.starts_with(io))
        });
        eventually("the file was shipped", || {
            fs::read(path(&format!("s3/media/{io}/files/a.bin"))).is_ok_and(|copy| copy == bytes)
        });
        container.stop();
    }
}
