//! Signs requests, with credentials that may expire and be renewed.
//!
//! S3 Express's directory buckets want the short-lived credentials of a session instead.

use std::sync::Arc;
use std::time::{Duration, Instant};

use forebay_engine::programs::TimeConstant;
use http::{HeaderMap, Method};
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use object_store::client::HttpRequestBody;
use parking_lot::Mutex;
use serde::Deserialize;

use super::error::Error;

const FETCH_TIMEOUT: Duration = Duration::from_secs(8);
/// How long the source is left alone after it failed, or its credentials did.
static RENEWAL_PAUSE: TimeConstant = TimeConstant::new("renewal_pause", Duration::from_secs(1));

/// A session is good for five minutes.
const SESSION_LIFE: Duration = Duration::from_secs(240);

pub(super) struct RequestSigner {
    builder: AmazonS3Builder,
    state: Mutex<Credentials>,
    region: String,
    pub(super) requester_pays: bool,
    pub(super) is_off: bool,
    session: tokio::sync::Mutex<Option<(Session, Instant)>>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Session {
    access_key_id: String,
    secret_access_key: String,
    /// It goes in a header of its own.
    pub(super) session_token: String,
}

struct Credentials {
    /// Asks again from five minutes before the expiry on, and fails if its source does.
    provider: AwsCredentialProvider,
    renewed_at: Instant,
    /// These serve while the source fails, until the bucket says that they have expired.
    last: Option<Arc<AwsCredential>>,
    failed_at: Option<Instant>,
}

impl RequestSigner {
    pub(super) fn new(builder: AmazonS3Builder, region: String) -> object_store::Result<Self> {
        let state = Credentials {
            provider: Arc::clone(builder.clone().build()?.credentials()),
            renewed_at: Instant::now(),
            last: None,
            failed_at: None,
        };
        Ok(Self {
            builder,
            state: Mutex::new(state),
            region,
            requester_pays: false,
            is_off: false,
            session: Default::default(),
        })
    }

    /// Has the credentials fetched anew, whenever they were meant to expire.
    pub(super) fn renew(&self) {
        let mut state = self.state.lock();
        if state.renewed_at.elapsed() >= RENEWAL_PAUSE.get()
            && let Ok(store) = self.builder.clone().build()
        {
            (state.provider, state.last) = (Arc::clone(store.credentials()), None);
            state.renewed_at = Instant::now();
        }
    }

    async fn credential(&self) -> Result<Arc<AwsCredential>, Error> {
        let provider = match &*self.state.lock() {
            Credentials {
                last: Some(last),
                failed_at: Some(at),
                ..
            } if at.elapsed() < RENEWAL_PAUSE.get() => return Ok(Arc::clone(last)),
            state => Arc::clone(&state.provider),
        };
        let fetched = match tokio::time::timeout(FETCH_TIMEOUT, provider.get_credential()).await {
            Ok(Ok(found)) => checked(found),
            Ok(Err(error)) => Err(without_secrets(&error.to_string())),
            Err(_) => Err("their source did not answer".into()),
        };
        let mut state = self.state.lock();
        match fetched {
            Ok(found) => Ok(Arc::clone(state.last.insert(found))),
            Err(cause) => {
                state.failed_at = Some(Instant::now());
                let failure = || Error::Unsent(format!("cannot get credentials: {cause}"));
                state.last.clone().ok_or_else(failure)
            }
        }
    }

    /// Awaits `create`, which gives the answer to `CreateSession`, if a new session is due.
    pub(super) async fn session(
        &self,
        create: impl Future<Output = Result<Vec<u8>, Error>>,
    ) -> Result<Session, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct CreateSessionResult {
            credentials: Session,
        }
        let (mut current, asked) = (self.session.lock().await, Instant::now());
        if let Some((session, since)) = &*current
            && since.elapsed() < SESSION_LIFE
        {
            return Ok(session.clone());
        }
        let failed = |error| Error::Unsent(format!("cannot begin a session: {error}"));
        let CreateSessionResult { credentials } =
            quick_xml::de::from_reader(&*create.await.map_err(failed)?)
                .map_err(|_| failed(Error::foreign(200)))?;
        Ok(current.insert((credentials, asked)).0.clone())
    }

    /// Adds the signature to `headers`. It covers the body only if that has its `sha256` here. A
    /// `session`'s credentials take the place of the signer's own.
    pub(super) async fn sign(
        &self,
        (method, url): (&Method, &str),
        headers: HeaderMap,
        sha256: Option<&[u8]>,
        session: Option<Session>,
    ) -> Result<HeaderMap, Error> {
        let credential = match session {
            _ if self.is_off => return Ok(headers),
            Some(session) => checked(Arc::new(AwsCredential {
                key_id: session.access_key_id,
                secret_key: session.secret_access_key,
                token: None,
            }))
            .map_err(Error::Unsent)?,
            None => self.credential().await?,
        };
        let unsigned =
            |error: &dyn std::error::Error| Error::Unsent(format!("cannot sign: {error}"));
        let request = http::Request::builder().method(method).uri(url);
        let mut request = request
            .body(HttpRequestBody::empty())
            .map_err(|error| unsigned(&error))?;
        *request.headers_mut() = headers;
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .with_sign_payload(sha256.is_some())
            .with_request_payer(self.requester_pays)
            .try_authorize(&mut request, sha256)
            .map_err(|error| unsigned(&error))?;
        Ok(request.into_parts().0.headers)
    }
}

/// object_store's signer panics on credentials that do not fit in a header.
fn checked(credential: Arc<AwsCredential>) -> Result<Arc<AwsCredential>, String> {
    let is_plain = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
    match is_plain(&credential.key_id) && credential.token.iter().all(is_plain) {
        true => Ok(credential),
        false => Err("they have a character that no header can hold".into()),
    }
}

/// A URL's query holds a web identity's token, and a document can repeat it.
fn without_secrets(message: &str) -> String {
    let summary = message.split(['<', '{']).next().unwrap_or_default();
    let words = summary.split_whitespace();
    let words = words.map(|word| word.split('?').next().unwrap_or_default());
    words.collect::<Vec<_>>().join(" ")
}
