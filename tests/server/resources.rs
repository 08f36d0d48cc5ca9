//! Descriptors, pipes, buffers and connections: running out of them, and getting them back.

use std::fs;
use std::io::Write;
use std::thread::{scope, sleep};
use std::time::Duration;

use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, eventually, head, noise, skip};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

fn descriptors(server: &Server) -> u64 {
    let folder = fs::read_dir(format!("/proc/{}/fd", server.pid()));
    folder.unwrap().count() as u64
}

fn resident_kib(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let mut words = status.split_once("VmRSS:").unwrap().1.split_whitespace();
    words.next().unwrap().parse().unwrap()
}

/// In hundredths of a second.
fn cpu_time(server: &Server) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    let times = stat
        .rsplit_once(") ")
        .unwrap()
        .1
        .split(' ')
        .skip(11)
        .take(2);
    times.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

/// `None` lifts the limit again.
fn limit(server: &Server, resource: Resource, current: Option<u64>) {
    let maximum = getrlimit(resource).maximum;
    let current = current.or(maximum);
    let pid = Pid::from_raw(server.pid() as i32);
    prlimit(pid, resource, Rlimit { current, maximum }).unwrap();
}

/// The limit is on a descriptor's number, and the numbers in use may have gaps.
fn spare_descriptors(server: &Server, spare: usize) {
    let is_free = |fd: &u64| fs::read_link(format!("/proc/{}/fd/{fd}", server.pid())).is_err();
    limit(server, Resource::Nofile, (0..).filter(is_free).nth(spare));
}

#[test]
fn without_descriptors_to_accept_with_the_server_rests_and_then_goes_on() {
    let server = Server::start(&[]);
    spare_descriptors(&server, 4);
    let mut clients: Vec<_> = (0..20).map(|_| server.connect()).collect();
    let before = cpu_time(&server);
    sleep(Duration::from_secs(2));
    assert!(cpu_time(&server) - before < 20, "it spins");
    let mut last = clients.pop().unwrap();
    drop(clients);
    last.request("GET /healthz", &[], b"").expect(200);
    eventually("uploads are taken", || server.put("a", b"a").status == 201);
}

#[test]
fn each_shortage_of_descriptors_gives_a_whole_file_or_503() {
    let data = noise(1, 2 * MIB);
    let (mut refused, mut without_pipe) = (0, 0);
    // Without a pipe, the commit finds a descriptor only if another thread has closed the file by
    // then. So the tightest limits are tried until that has happened.
    for (round, spare) in (0..8).chain((1..4).cycle().take(90)).enumerate() {
        if round >= 8 && without_pipe > 0 {
            break;
        }
        let server = Server::start(&["--raw-path", "splice"]);
        let mut client = server.connect();
        client.request("GET /healthz", &[], b"").expect(200);
        spare_descriptors(&server, spare);
        let reply = client.request("PUT /files/x/a", &[], &data);
        limit(&server, Resource::Nofile, None);
        if reply.status == 201 {
            assert!(server.stored(&"x/a".into()) == data);
            without_pipe += u32::from(server.metric("written_bytes_total{path=\"splice\"}") == 0);
        } else {
            reply.problem(503, "busy", &["descriptors"]);
            server.assert_untouched();
            refused += 1;
        }
        server.put("x/b", &data).expect(201);
    }
    assert!(refused > 0 && without_pipe > 0, "{refused} {without_pipe}");
}

/// A write that fails leaves its bytes in the pipe, and a client that leaves has writes in flight.
#[test]
fn no_byte_of_a_failed_upload_reaches_another_through_a_buffer_or_a_pipe() {
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path]);
        limit(&server, Resource::Fsize, Some(2 * MIB as u64 + 4096));
        let (secret, data) = (vec![b'!'; 3 * MIB], noise(1, 2 * MIB));
        // More at once than there are buffers or pipes.
        scope(|scope| {
            for client in 0..30 {
                let (server, secret, data) = (&server, &secret, &data);
                scope.spawn(move || {
                    for turn in client..client + 4 {
                        if turn % 2 == 0 {
                            server.put("secret", secret).expect(413);
                        } else {
                            let start = head("PUT /files/secret", &[], Some(secret.len()));
                            server.connect().send(start).send(&secret[..MIB + turn]);
                        }
                        let own = &data[client * 4 + turn..][..(turn * 60_001) % (3 * MIB / 2)];
                        let receipt = server.put(&format!("{client}-{turn}"), own).json(201);
                        assert!(server.stored(&receipt["files"][0]) == own);
                    }
                });
            }
        });
        assert_eq!(server.files().len(), 120);
    }
}

/// `UPLOADS` sets how many.
#[test]
fn after_mixed_and_aborted_uploads_descriptors_pool_and_memory_are_as_before() {
    const CLIENTS: usize = 8;
    let uploads = std::env::var("UPLOADS").map_or(3000, |count| count.parse().unwrap());
    let server = Server::start(&["--raw-path", "splice", "--name-template", "{name}"]);
    let data = noise(1, 2 * MIB);
    let upload = |number: usize| {
        let data = &data[..if number.is_multiple_of(101) {
            2 * MIB
        } else {
            number * 13 % 20_000 + 2
        }];
        let put = format!("PUT /files/{}", number % 64);
        let bytes = match number % 3 {
            0 => [&head(&put, &[], Some(data.len())), data].concat(),
            1 => [
                head(&put, &["Transfer-Encoding: chunked"], None),
                chunked(data, &[7000]),
            ]
            .concat(),
            _ => {
                let form = Form::new().field("a", "b").file("f", data).end();
                [head("POST /files/", &[FORM_TYPE], Some(form.len())), form].concat()
            }
        };
        let mut client = server.connect();
        // A reset leaves no port waiting.
        rustix::net::sockopt::set_socket_linger(client.stream(), Some(Duration::ZERO)).unwrap();
        match number % 5 {
            0 => client
                .stream()
                .write_all(&bytes[..bytes.len() / 2])
                .unwrap(),
            1 => client.send(&bytes[..bytes.len() - 1]).break_off(400),
            _ => assert_eq!(client.send(bytes).reply().status / 100, 2),
        }
    };
    let load = |numbers: Vec<usize>, clients| {
        scope(|scope| {
            for share in numbers.chunks(numbers.len() / clients) {
                scope.spawn(|| share.iter().copied().for_each(upload));
            }
        });
        eventually("the server is idle", || server.metric("connections") == 1);
    };
    let idle_descriptors = descriptors(&server);
    // Pool pages and threads' stacks become resident on first use.
    load((0..96).map(|turn| turn * 101).collect(), 32);
    load((0..1000).collect(), CLIENTS);
    let idle_kib = resident_kib(&server);
    load((0..uploads).collect(), CLIENTS);
    // Two pipes are kept for the next upload.
    eventually("the descriptors are back", || {
        descriptors(&server) <= idle_descriptors + 4
    });
    for gauge in [
        "buffers_in_use",
        "uploads_in_flight",
        "memory_budget_used_bytes",
    ] {
        assert_eq!(server.metric(gauge), 0, "{gauge}");
    }
    assert_eq!(server.staged(), [""; 0]);
    let (now_kib, now_descriptors) = (resident_kib(&server), descriptors(&server));
    println!("{idle_kib} to {now_kib} KiB, {idle_descriptors} to {now_descriptors} descriptors");
    assert!(now_kib < idle_kib + 6 * 1024);
}

#[test]
fn past_the_most_connections_the_answer_is_503_until_one_leaves() {
    let server = Server::with_times(
        "refusal_wait=1h",
        &["--max-connections", "3", "--workers", "2"],
    );
    let mut held: Vec<_> = (0..3).map(|_| server.connect()).collect();
    for client in &mut held {
        client.request("GET /healthz", &[], b"").expect(200);
    }
    let reply = server.put("a", &noise(1, MIB));
    assert!(reply.header("retry-after").is_some());
    reply.problem(503, "too_many_connections", &["--max-connections"]);
    server.assert_untouched();
    held.pop();
    eventually("there is room", || server.put("a", b"a").status == 201);
}

#[test]
fn ten_thousand_connections_are_admitted_by_default() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if maximum.is_some_and(|most| most < 14_000) {
        return skip("the descriptor limit is below 14,000");
    }
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
    let server = Server::start(&["--idle-timeout", "10m"]);
    let mut held = Vec::new();
    // A hundred at a time, since on a busy machine each round trip waits for a core.
    for _ in 0..100 {
        let mut clients = [(); 100].map(|()| server.connect_http1());
        for client in &mut clients {
            client.send(head("GET /healthz", &[], None));
        }
        for mut client in clients {
            client.reply().expect(200);
            held.push(client.stream().try_clone().unwrap());
        }
    }
    assert!(server.metric("connections") > held.len() as u64);
    server.put("a", b"a").expect(201);
}
