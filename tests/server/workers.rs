//! Threads, the start-up banner, and the server as a load test's target.

use std::process::Command;

use forebay_tests::{Form, MIB, Server, binary, eventually, head, noise, scratch};

#[test]
fn the_banner_says_where_the_server_is_and_how_to_try_it() {
    let server = Server::start(&[]);
    let output = server.output();
    assert!(
        output.contains(&server.url("/files/")) && output.contains(server.dir.to_str().unwrap()),
        "{output}"
    );
    assert!(
        output.contains("I/O      io_uring") || output.contains("I/O      portable"),
        "{output}"
    );
}

#[test]
fn the_banner_shows_what_is_switched_on_and_no_secret() {
    let labels = ["app", "CORS", "limits", "webhook", "ship"];
    let lines = |server: &Server| {
        let output = server.output();
        assert!(!output.contains("hunter2"), "{output}");
        labels.map(|label| {
            let start = format!("  {label:<9}");
            output
                .lines()
                .find_map(|line| line.strip_prefix(&start))
                .unwrap_or_default()
                .to_owned()
        })
    };
    assert_eq!(lines(&Server::start(&["--max-files", "10000"])), [""; 5]);

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let flags = format!(
        "--approve http://u:hunter2@{address}/ --webhook http://{address}/hunter2 --ship s3://media/up --spool \
         --cors-origin https://a.example,https://b.example --cors-credentials \
         --max-file-size 2GB --idle-timeout 90 --allow-type video/*,image/*"
    );
    let (flags, dir) = (flags.split(' ').collect::<Vec<_>>(), scratch());
    let mut command = Server::command(&[], dir.path(), &flags);
    command
        .env_clear()
        .envs([
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "hunter2"),
        ])
        .env("AWS_ENDPOINT_URL", format!("http://{address}"));
    assert_eq!(
        lines(&Server::spawn(command, dir.path())),
        [
            "approves requests, within 5s",
            "https://a.example, https://b.example, with cookies",
            "max-file-size 2GB; idle-timeout 1m 30s; allow-type video/*,image/*",
            "each event is posted, not signed",
            "to s3://media/up; local copies are freed (--spool)",
        ]
    );
}

#[test]
fn each_worker_is_pinned_to_one_core() {
    let server = Server::start(&["--workers", "2"]);
    let mut cores: Vec<usize> = Vec::new();
    for task in std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap() {
        let status =
            std::fs::read_to_string(task.unwrap().path().join("status")).unwrap_or_default();
        if status.starts_with("Name:\tforebay-w0") || status.starts_with("Name:\tforebay-w1") {
            cores.push(
                status
                    .lines()
                    .find_map(|line| line.strip_prefix("Cpus_allowed_list:"))
                    .unwrap()
                    .trim()
                    .parse()
                    .unwrap(),
            );
        }
    }
    assert_eq!(cores.len(), 2);
    assert!(cores[0] != cores[1] || std::thread::available_parallelism().unwrap().get() == 1);
}

#[test]
fn a_connection_that_moves_between_workers_loses_no_byte() {
    let (server, data) = (Server::start(&["--workers", "3"]), noise(1, 5 * MIB));
    let mut clients: Vec<_> = (0..9).map(|_| server.connect()).collect();
    for (number, client) in clients.iter_mut().enumerate() {
        client.send(
            [
                &head(&format!("PUT /files/{number}"), &[], Some(data.len())),
                &data[..1000],
            ]
            .concat(),
        );
    }
    eventually("all had begun", || server.metric("uploads_in_flight") == 9);
    for client in &mut clients {
        assert!(server.stored(&client.send(&data[1000..]).reply().json(201)["files"][0]) == data);
        client.request("GET /healthz", &[], b"").expect(200);
    }
}

#[test]
fn discard_reads_and_counts_but_stores_nothing() {
    let server = Server::start(&["--discard"]);
    let receipt = server
        .post(
            &Form::new()
                .field("a", "b")
                .file("f", &noise(1, 3 * MIB))
                .end(),
        )
        .json(201);
    assert_eq!(
        (&receipt["event"], &receipt["files"][0]["size"]),
        (&"discarded".into(), &(3 * MIB).into())
    );
    server.post(b"not a form").expect(400);
    server.put("a", b"x").expect(201);
    server.get("/files/a").expect(404);
    assert!(!server.dir.exists());
}

#[test]
fn the_load_tester_verifies_its_uploads_against_the_server() {
    let server = Server::start(&[]);
    let mut load = Command::new(binary("forebay-load"));
    let output = load
        .args([
            "-c",
            "4",
            "-n",
            "20",
            "--size",
            "1500KiB",
            "--verify",
            &server.url("/files/"),
        ])
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
    assert_eq!(server.files().len(), 20);
}
