//! A store seen from outside a request: following it, verifying it and failing to open it.

use std::{fs::File, io, net::SocketAddr, path::PathBuf};

use forebay_engine::{EventKind, FileVersion, Follower, Receipt, Server, ServerError, StoreError};
use forebay_engine::{StorePath, Verification, verify};

use crate::engine::{ask, local};

#[test]
fn a_follower_is_given_what_was_stored() -> io::Result<()> {
    let (dir, long) = (tempfile::tempdir()?, crate::handler::LONG);
    let start = || -> Result<Server, ServerError> { local(Server::builder(dir.path())).start(()) };
    let server = start().unwrap();
    same! { ask(&server, "POST /", "", "hello").0 => 201; }
    let follower: Follower = io::Result::unwrap(server.follow("reader"));
    let event: Receipt = follower.next(long)?.unwrap();
    let path: &StorePath = event.files()[0].path();
    match follower.open(1_u64, path)? {
        FileVersion::Current(file) => assert_eq!(io::read_to_string::<File>(file)?, "hello"),
        FileVersion::Superseded | FileVersion::Missing => panic!("the file is gone"),
        _ => panic!("the file is not current"),
    }
    same! {
        (follower.lag(), follower.pending(path)?) => (1_u64, Some(EventKind::Stored));
        follower.free(1, path)? => true; follower.confirm(1)? => (); follower.confirmed() => 1_u64;
        matches!(start(), Err(ServerError::Store(StoreError::InUse { .. }))) => true;
        server.stopper().stop(long) => (); server.wait().map_err(explain) => Ok(());
    }
    let found: Verification = Result::<_, StoreError>::unwrap(verify(&dir));
    same! {
        [found.events, found.intact, found.checksummed] => [1_u64, 0, 0];
        (found.absent, found.unlisted) => (vec![path.clone()], Vec::<String>::new());
        found.differences.into_iter().map(|d| [d.path, d.detail]).next() => None::<[String; 2]>;
    }
    typed! {
        Follower::next => fn(_, _) -> io::Result<_>; Follower::confirm => fn(_, _) -> io::Result<_>;
        Follower::open => fn(_, _, _) -> io::Result<_>; Follower::free => fn(_, _, _) -> io::Result<_>;
        Follower::pending => fn(_, _) -> io::Result<_>; EventKind::Deleted => EventKind;
    }
    Ok(())
}

fn explain(error: ServerError) {
    use ServerError::{Died, Listen, Store, Uring, Worker};
    use StoreError::{InUse, Io, NotAStore, UnknownFormat};
    match error {
        Store(InUse { dir, .. }) => drop::<PathBuf>(dir),
        Store(UnknownFormat { dir, found, .. }) => drop::<(PathBuf, String)>((dir, found)),
        Store(NotAStore { dir, reason, .. }) => drop::<(PathBuf, &'static str)>((dir, reason)),
        Store(Io { dir, action, .. }) if str::contains(action, "open") => drop::<PathBuf>(dir),
        Store(Io { cause, .. }) | Uring(cause) | Worker(cause) => drop::<io::Error>(cause),
        Listen { address, cause, .. } => drop::<(SocketAddr, io::Error)>((address, cause)),
        Died => {}
        _ => {}
    }
}
