//! HTTPS with a private authority, and credentials that expire.

use std::collections::HashMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use forebay_tests::{MIB, Server, eventually, noise, scratch};

use super::objects::error;
use super::refusals::Application;
use super::wire::{self, Answer, Call, Service, private_authority};
use super::{Bucket, Fate, catch_up, failures};

#[test]
fn a_bucket_and_a_webhook_are_reached_over_https_only_with_their_authority() {
    let [(bucket_root, bucket_tls), (hook_root, hook_tls)] = [(); 2].map(|()| private_authority());
    let (bucket, dir, data) = (
        Bucket::with_tls(Some(bucket_tls)),
        scratch(),
        noise(1, 9 * MIB),
    );
    let (store, application) = (dir.path().join("store"), Arc::<Application>::default());
    let hook = format!(
        "--webhook={}",
        wire::listen(Arc::clone(&application), Some(hook_tls))
    );
    let [bucket_file, hook_file] = ["bucket.pem", "hook.pem"].map(|name| dir.path().join(name));
    fs::write(&bucket_file, bucket_root).unwrap();
    fs::write(&hook_file, hook_root).unwrap();
    let start = |for_bucket, for_all| {
        let mut command = bucket.command(&store, &["--spool", &hook]);
        command
            .env("AWS_CA_BUNDLE", for_bucket)
            .env("SSL_CERT_FILE", for_all);
        Server::spawn(command, &store)
    };

    let node = start(&hook_file, &hook_file);
    node.put("a", &data).expect(201);
    eventually("the bucket was distrusted", || {
        node.output().contains("invalid peer certificate")
    });
    assert!(bucket.calls(|_| true).is_empty());
    drop(node);

    let node = start(&bucket_file, &bucket_file);
    eventually("the application was distrusted", || {
        node.output()
            .lines()
            .any(|line| line.contains("cannot deliver") && line.contains("certificate"))
    });
    assert!(application.0.lock().unwrap().is_empty());
    drop(node);

    let node = start(&bucket_file, &hook_file);
    catch_up(&node);
    assert_eq!(
        (application.0.lock().unwrap().len(), node.files()),
        (1, vec![])
    );
    assert!(node.get("/files/a").expect(200).body == data);
}

const IDENTITY: &str = "web-identity-secret";

/// Gives out tokens in the three ways that AWS has.
struct Issuer {
    life: Duration,
    expiries: Mutex<HashMap<String, SystemTime>>,
    is_down: AtomicBool,
    /// Whether it has been asked while it was down.
    has_failed: AtomicBool,
}

impl Issuer {
    fn outwait_tokens(&self) {
        eventually("its tokens expired", || {
            let expiries = self.expiries.lock().unwrap();
            expiries.values().all(|&expiry| expiry < SystemTime::now())
        });
    }
}

impl Service for Issuer {
    fn answer(&self, call: Call) -> Option<Answer> {
        if self.is_down.load(SeqCst) {
            self.has_failed.store(true, SeqCst);
            return Some(Answer::new(400, format!("<Error>{IDENTITY}</Error>")));
        }
        let (mut expiries, expiry) = (self.expiries.lock().unwrap(), SystemTime::now() + self.life);
        let (token, time) = (
            format!("token-{}", expiries.len()),
            humantime::format_rfc3339_millis(expiry),
        );
        let body = match &*call.path {
            "/latest/api/token" => return Some(Answer::new(200, "session")),
            "/latest/meta-data/iam/security-credentials/" => return Some(Answer::new(200, "role")),
            "/sts" if call.query["WebIdentityToken"] == IDENTITY => format!(
                "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
                 <AccessKeyId>dummy</AccessKeyId><SecretAccessKey>hush</SecretAccessKey>\
                 <SessionToken>{token}</SessionToken><Expiration>{time}</Expiration>\
                 </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
            ),
            _ => format!(
                r#"{{"AccessKeyId":"dummy","SecretAccessKey":"hush","Token":"{token}","Expiration":"{time}"}}"#
            ),
        };
        expiries.insert(token, expiry);
        Some(Answer::new(200, body))
    }
}

/// A node whose only credentials come from `source`, on loopback, and a bucket that checks them.
fn temporary(source: &str, life: Duration, dir: &std::path::Path) -> (Server, Bucket, Arc<Issuer>) {
    let issuer = Arc::new(Issuer {
        life,
        expiries: Mutex::default(),
        is_down: AtomicBool::new(false),
        has_failed: AtomicBool::new(false),
    });
    let (bucket, known) = (Bucket::new(), Arc::clone(&issuer));
    bucket.plan(move |call| {
        let expiries = known.expiries.lock().unwrap();
        match call
            .header("x-amz-security-token")
            .and_then(|token| expiries.get(token))
        {
            Some(&expiry) if expiry > SystemTime::now() => Fate::Served,
            _ => Fate::Answered(error(400, "ExpiredToken")),
        }
    });
    let (url, store, identity) = (
        wire::listen(Arc::clone(&issuer), None),
        dir.join("store"),
        dir.join("identity"),
    );
    fs::write(&identity, IDENTITY).unwrap();
    let mut command = bucket.command(&store, &["--spool"]);
    command
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY");
    // Also in the other cases, so that no fallback can lead elsewhere.
    command.env("AWS_METADATA_ENDPOINT", &url);
    match source {
        "container" => command
            .env(
                "AWS_CONTAINER_CREDENTIALS_FULL_URI",
                format!("{url}/container"),
            )
            .env("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", identity),
        "web identity" => command
            .env("AWS_ENDPOINT_URL_STS", format!("{url}/sts"))
            .env("AWS_ROLE_ARN", "arn:aws:iam::1:role/dummy")
            .env("AWS_WEB_IDENTITY_TOKEN_FILE", identity),
        _ => &mut command,
    };
    (Server::spawn(command, &store), bucket, issuer)
}

#[test]
fn credentials_are_renewed_as_they_expire_and_an_outage_of_their_source_is_waited_out() {
    let run = |source| {
        let (dir, life) = (scratch(), Duration::from_secs(1));
        let (node, bucket, issuer) = temporary(source, life, dir.path());
        node.put("first", b"x").expect(201);
        catch_up(&node);
        issuer.outwait_tokens();
        node.put("second", b"x").expect(201);
        catch_up(&node);
        issuer.is_down.store(true, SeqCst);
        issuer.outwait_tokens();
        node.put("third", b"x").expect(201);
        eventually("it failed", || failures(&node) > 2);
        node.get("/files/first").expect(503);
        issuer.is_down.store(false, SeqCst);
        catch_up(&node);
        assert_eq!(
            (bucket.objects().by_key.len(), node.files()),
            (6, vec![]),
            "{source}"
        );
        assert!(!node.output().contains(IDENTITY) && !node.output().contains("token-"));
    };
    std::thread::scope(|scope| {
        for source in ["instance", "container", "web identity"] {
            scope.spawn(move || run(source));
        }
    });
}

#[test]
fn credentials_serve_while_their_source_is_down_and_are_renewed_when_the_bucket_rejects_them() {
    let dir = scratch();
    // Short enough to be due for renewal from the start.
    let (node, _bucket, issuer) = temporary("web identity", Duration::from_secs(240), dir.path());
    node.put("first", b"x").expect(201);
    catch_up(&node);
    issuer.is_down.store(true, SeqCst);
    eventually("a renewal failed", || {
        node.put("second", b"x").expect(201);
        catch_up(&node);
        issuer.has_failed.load(SeqCst)
    });
    assert_eq!(failures(&node), 0);

    let dir = scratch();
    let (node, _bucket, issuer) = temporary("instance", Duration::from_secs(3600), dir.path());
    for name in ["first", "second"] {
        node.put(name, b"x").expect(201);
        catch_up(&node);
        let mut expiries = issuer.expiries.lock().unwrap();
        expiries
            .values_mut()
            .for_each(|expiry| *expiry = SystemTime::UNIX_EPOCH);
    }
}

#[test]
fn the_log_has_no_web_identity_when_its_exchange_fails() {
    let dir = scratch();
    let (node, _bucket, issuer) = temporary("web identity", Duration::ZERO, dir.path());
    issuer.is_down.store(true, SeqCst);
    node.put("a", b"x").expect(201);
    eventually("it was logged", || {
        node.output().contains("cannot get credentials")
    });
    assert!(!node.output().contains(IDENTITY));
}

#[test]
fn a_directory_bucket_is_asked_for_one_session() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|call| match call.query.contains_key("session") {
        true => Fate::Answered(Answer::new(
            200,
            "<CreateSessionResult><Credentials><SessionToken>t</SessionToken><AccessKeyId>own</AccessKeyId>\
             <SecretAccessKey>hush</SecretAccessKey></Credentials></CreateSessionResult>",
        )),
        false => Fate::Served,
    });
    let mut command = Server::command(&[], dir.path(), &["--ship=s3://b--zone--x-s3"]);
    command
        .env_clear()
        .envs([
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "hush"),
        ])
        .envs([
            ("AWS_S3_EXPRESS", "true"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true"),
        ])
        .env("AWS_ENDPOINT_URL", format!("{}/b", bucket.url));
    let node = Server::spawn(command, dir.path());
    node.put("a", b"x").expect(201);
    catch_up(&node);
    let has_session = |call: &Call| {
        call.header("x-amz-s3session-token") == Some("t")
            && call.headers["authorization"].contains("Credential=own/")
    };
    assert_eq!(
        Vec::from_iter(bucket.calls(|_| true).iter().map(has_session)),
        [false, true, true, true, true, true]
    );
}
