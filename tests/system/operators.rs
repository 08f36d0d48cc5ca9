//! The store beside other users, mounts and rsync, and the recipes of docs/guides/managing-files.md.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use forebay_tests::{Form, Server, binary, eventually, noise, scratch, walk};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::programs::{output_of, storage_recipe};
use crate::volume::Volume;

const SERVER_USER: u32 = 65534;
const APPLICATION: u32 = 65533;

/// The variables are set as a reader would set them, without `export`.
fn shell(script: &str, variables: &[(&str, &Path)]) -> String {
    let set = |(name, _): &(&str, &Path)| format!("{name}=$1; shift\n");
    let script = String::from_iter(variables.iter().map(set)) + script;
    let values = variables.iter().map(|(_, value)| value);
    output_of(Command::new("sh").args(["-ec", &script, "sh"]).args(values))
}

/// A folder of the server's user, with a binary, since the build may lie where it cannot look.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        output_of(Command::new("cp").arg(binary("forebay")).arg(home.path()));
        chown(home.path(), Some(SERVER_USER), Some(SERVER_USER)).unwrap();
        Self(home)
    }

    /// `groups` is an option of setpriv.
    fn command(&self, groups: &str) -> Command {
        let mut command = Command::new("setpriv");
        command
            .args([
                groups,
                &format!("--reuid={SERVER_USER}"),
                &format!("--regid={SERVER_USER}"),
            ])
            .arg(self.0.path().join("forebay"))
            .args(Server::command(&[], &self.0.path().join("store"), &[]).get_args());
        command
    }

    fn start(&self, groups: &str) -> Server {
        Server::spawn(self.command(groups), &self.0.path().join("store"))
    }
}

fn take_over(folder: &Path) {
    chown(folder, Some(APPLICATION), Some(APPLICATION)).unwrap();
    fs::set_permissions(folder, fs::Permissions::from_mode(0o700)).unwrap();
}

fn checkpoint(server: &Server) -> u64 {
    let json = fs::read(server.dir.join("state/checkpoint")).unwrap();
    serde_json::from_slice::<serde_json::Value>(&json).unwrap()["seq"]
        .as_u64()
        .unwrap()
}

#[test]
fn a_folder_that_another_user_takes_over_stops_nothing_else() {
    let home = Home::new();
    let mut server = home.start("--clear-groups");
    let files = server.dir.join("files");
    server.put("taken/a", b"a").expect(201);
    take_over(&files.join("taken"));
    eventually("the checkpoint moved", || checkpoint(&server) == 2);
    let refused = server.put("taken/b", b"b");
    refused.problem(500, "storage_failed", &["files/taken", "Permission denied"]);

    // This fails only after its line, and its reversal needs the taken folder synced.
    server.put("also/a", b"a").expect(201);
    server.put("readable/a", b"a").expect(201);
    take_over(&files.join("also"));
    chown(files.join("readable"), Some(APPLICATION), None).unwrap();
    let reverted = server.put("readable/b", b"b");
    reverted.problem(500, "storage_failed", &["files/readable/b"]);
    server.get("/healthz").expect(200);

    server.put("last/a", b"a").expect(201);
    server.request("DELETE /files/last/a", &[], b"").expect(200);
    server.kill();
    take_over(&files.join("last"));
    let start = r#"{"segment":1,"offset":0,"seq":1}"#;
    fs::write(server.dir.join("state/checkpoint"), start).unwrap();
    let mut server = home.start("--clear-groups");
    server.put("new", b"a").expect(201);
    assert_eq!(server.files(), ["also/a", "new", "readable/a", "taken/a"]);

    take_over(&files);
    let health = server.get("/healthz");
    health.problem(503, "store_unavailable", &["files/", "Permission denied"]);
    server.kill();
    let failed = home.command("--clear-groups").output().unwrap();
    let said = String::from_utf8_lossy(&failed.stderr);
    assert!(said.contains("\"files/\": Permission denied"), "{said}");
}

#[test]
fn new_files_get_the_group_of_a_files_folder_with_setgid_or_a_notice_says_why_not() {
    let home = Home::new();
    let files = home.start("--clear-groups").dir.join("files");
    // As a release left it.
    let resumable = files.with_file_name("resumable");
    fs::set_permissions(&resumable, fs::Permissions::from_mode(0o755)).unwrap();
    chown(&files, None, Some(APPLICATION)).unwrap();
    fs::set_permissions(&files, fs::Permissions::from_mode(0o2775)).unwrap();
    assert!(
        home.start("--clear-groups")
            .output()
            .contains("set-group-ID")
    );

    let server = home.start(&format!("--groups={APPLICATION}"));
    assert!(!server.output().contains("set-group-ID"));
    server.post(&Form::new().file("a", b"x").end()).expect(201);
    let tus = [
        "Tus-Resumable: 1.0.0",
        "Upload-Length: 1",
        "Content-Type: application/offset+octet-stream",
    ];
    server.request("POST /files/", &tus, b"x").expect(201);
    let group = |name: &String| files.join(name).metadata().unwrap().gid();
    assert_eq!(
        Vec::from_iter(server.files().iter().map(group)),
        [APPLICATION; 2]
    );
    assert_eq!(resumable.metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn a_files_folder_on_a_mount_of_its_own_stops_the_start_or_fails_health() {
    let volume = Volume::on_image("ext4", 64);
    let (dir, other) = (volume.root.join("store"), volume.root.join("other"));
    let mut server = Server::start_in(&dir, &[]);
    let variables = [("STORE", &*dir), ("OTHER", &*other)];
    shell("mkdir $OTHER; mount --bind $OTHER $STORE/files", &variables);
    let (upload, health) = (server.put("a", b"x"), server.get("/healthz"));
    server.kill();
    let failed = Server::command(&["timeout", "60"], &dir, &[])
        .output()
        .unwrap();
    shell("umount --lazy $STORE/files", &variables);

    let cause = "files/ and staging/ are on different mounts";
    upload.problem(500, "storage_failed", &["files/a", "cross-device"]);
    health.problem(503, "store_unavailable", &[cause]);
    assert!(
        String::from_utf8_lossy(&failed.stderr).contains(cause),
        "{failed:?}"
    );
    assert_eq!(failed.status.code(), Some(1));
}

#[test]
fn health_fails_on_a_dead_or_full_disk_and_mends_without_an_upload() {
    let volume = Volume::on_image("ext4", 32);
    let server = Server::start_in(&volume.root.join("store"), &["--min-free-space", "0"]);
    let filler = volume.root.join("filler");
    shell(
        "cat /dev/zero >$FILLER || sync $FILLER; cat /dev/zero >>$FILLER || true",
        &[("FILLER", &filler)],
    );
    eventually("a write failed", || {
        let _ = fs::write(
            volume.root.join(format!("{:?}", std::time::Instant::now())),
            [1; 4096],
        );
        let mut client = server.connect();
        let chunked = ["Transfer-Encoding: chunked"];
        client.send(forebay_tests::head("PUT /files/a", &chunked, None));
        let status = client.send("1\r\nx\r\n0\r\n\r\n").reply().status;
        status == 507 && server.get("/healthz").status == 503
    });
    fs::remove_file(filler).unwrap();
    eventually("it was healthy", || server.get("/healthz").status == 200);

    eventually("there was room", || server.put("b", b"x").status == 201);
    volume.cut_power(0);
    server.put("b", b"x").expect(500);
    server.get("/healthz").expect(503);
}

/// Runs `work` during uploads and deletions. It can read the paths that are acknowledged and stay.
fn under_load(server: &Server, work: impl FnOnce(&Mutex<Vec<String>>) + Send) -> Vec<String> {
    let (stored, is_done) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for client in 0..4 {
            let (stored, is_done) = (&stored, &is_done);
            scope.spawn(move || {
                for number in (0..).take_while(|_| !is_done.load(SeqCst)) {
                    let path = format!("day{}/{client}-{number} é", number % 3);
                    let target = path.replace(' ', "%20").replace('é', "%C3%A9");
                    server.put(&target, path.as_bytes()).expect(201);
                    stored.lock().unwrap().push(path);
                    let brief = format!("brief/{client}-{number}");
                    server.put(&brief, &noise(1, 9000)).expect(201);
                    server.request(&format!("DELETE /files/{brief}"), &[], b"");
                    std::thread::sleep(std::time::Duration::from_millis(10));
                }
            });
        }
        eventually("uploads began", || stored.lock().unwrap().len() > 50);
        let ended = scope.spawn(|| work(&stored)).join();
        is_done.store(true, SeqCst);
        ended.unwrap();
    });
    stored.into_inner().unwrap()
}

#[test]
fn the_recipe_for_consuming_gets_each_file_once() {
    let (server, batches) = (Server::start(&[]), scratch());
    let mut consumed = BTreeSet::new();
    let mut consume = |number: usize| {
        let batch = batches.path().join(number.to_string());
        let variables = [("STORE", &*server.dir), ("BATCH", &*batch)];
        shell(storage_recipe("Consuming files"), &variables);
        for path in walk(&batch)
            .into_iter()
            .filter(|path| path.starts_with("day"))
        {
            assert_eq!(fs::read_to_string(batch.join(&path)).unwrap(), path);
            assert!(consumed.insert(path));
        }
        fs::remove_dir_all(batch).unwrap();
    };
    let stored = under_load(&server, |stored| {
        consume(0);
        // A file takes the recipe longer than it takes a client.
        let count = stored.lock().unwrap().len();
        eventually("more came", || stored.lock().unwrap().len() > count);
        consume(1);
    });
    consume(2);
    assert_eq!(consumed, BTreeSet::from_iter(stored));
    assert_eq!(fs::read_dir(server.dir.join("files")).unwrap().count(), 0);
}

#[test]
fn the_recipe_for_backups_has_all_that_was_acknowledged_before_it() {
    let (server, dir) = (Server::start(&["--checksum", "sha256"]), scratch());
    let (backup, restored) = (dir.path().join("backup"), dir.path().join("restored"));
    let mut promised = Vec::new();
    under_load(&server, |stored| {
        for _ in 0..3 {
            promised = stored.lock().unwrap().clone();
            let variables = [("STORE", &*server.dir), ("BACKUP", &*backup)];
            shell(storage_recipe("Backing up"), &variables);
        }
    });
    let variables = [
        ("STORE", &*restored),
        ("BACKUP", &*backup),
        ("FOREBAY", &binary("forebay")),
    ];
    let recipe = storage_recipe("Restoring").replace("forebay ", "\"$FOREBAY\" ");
    shell(&recipe, &variables);
    let mut again = Server::start_in(&restored, &[]);
    assert!(!again.output().contains("checkpoint"));
    for path in promised {
        assert_eq!(again.stored(&path.as_str().into()), path.as_bytes());
    }
    again.put("new", b"x").expect(201);
    again.signal(Signal::TERM);
    assert!(again.wait().success());
}

#[test]
fn a_copy_whose_checkpoint_is_beyond_its_journal_starts_with_a_notice_and_loses_no_file() {
    let (server, copy) = (Server::start(&[]), scratch());
    let variables = [("STORE", &*server.dir), ("COPY", copy.path())];
    server.put("a", b"uploaded").expect(201);
    server.request("DELETE /files/a", &[], b"").expect(200);
    fs::write(server.dir.join("files/a"), "the operator's").unwrap();
    server.put("b", b"b").expect(201);
    shell("rsync -a --exclude=/state $STORE/ $COPY/", &variables);
    server.put("c", b"c").expect(201);
    eventually("the checkpoint moved", || checkpoint(&server) == 5);
    shell("rsync -a $STORE/state $COPY/", &variables);

    let again = Server::start_in(copy.path(), &[]);
    assert!(again.output().contains("lies beyond the journal"));
    assert_eq!(again.stored(&"a".into()), b"the operator's");
    assert_eq!(again.put("d", b"d").json(201)["seq"], 4);
}

#[test]
fn a_batch_that_cannot_be_made_takes_nothing() {
    let (store, batch, here) = (scratch(), scratch(), scratch());
    fs::create_dir(store.path().join("files")).unwrap();
    fs::write(here.path().join("own"), "").unwrap();
    let script = format!("cd \"$HERE\"\n{}\ntrue", storage_recipe("Consuming files"));
    let folders = [("STORE", &store), ("BATCH", &batch), ("HERE", &here)];
    shell(&script, &folders.map(|(name, dir)| (name, dir.path())));
    assert_eq!(walk(here.path()), ["own"]);
}
