//! Signs requests, with credentials that may expire and be renewed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use forebay_engine::TimeConstant;
use http::{HeaderMap, Method};
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use object_store::client::HttpRequestBody;
use parking_lot::Mutex;

use super::error::Error;

const FETCH_TIMEOUT: Duration = Duration::from_secs(8);
/// How long the source is left alone after it failed, or its credentials did.
static RENEWAL_PAUSE: TimeConstant = TimeConstant::new("renewal_pause", Duration::from_secs(1));

pub(super) struct Signer {
    builder: AmazonS3Builder,
    state: Mutex<State>,
    region: String,
    pub(super) requester_pays: bool,
    pub(super) is_off: bool,
}

struct State {
    /// Asks again from five minutes before the expiry on, and fails if its source does.
    provider: AwsCredentialProvider,
    renewed_at: Instant,
    /// These serve while the source fails, until the bucket says that they have expired.
    last: Option<Arc<AwsCredential>>,
    failed_at: Option<Instant>,
}

impl Signer {
    pub(super) fn new(builder: AmazonS3Builder, region: String) -> object_store::Result<Self> {
        let state = State {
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
            State {
                last: Some(last),
                failed_at: Some(at),
                ..
            } if at.elapsed() < RENEWAL_PAUSE.get() => return Ok(Arc::clone(last)),
            state => Arc::clone(&state.provider),
        };
        let fetched = match tokio::time::timeout(FETCH_TIMEOUT, provider.get_credential()).await {
            Ok(Ok(found)) if is_plain(&found) => Ok(found),
            Ok(Ok(_)) => Err("they have a character that no header can hold".into()),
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

    /// Adds the signature to `headers`. It covers the body only if that has its `sha256` here. A
    /// `session`'s credentials take the place of the signer's own.
    pub(super) async fn sign(
        &self,
        (method, url): (&Method, &str),
        headers: HeaderMap,
        sha256: Option<&[u8]>,
        session: Option<Arc<AwsCredential>>,
    ) -> Result<HeaderMap, Error> {
        let credential = match session {
            _ if self.is_off => return Ok(headers),
            Some(session) => session,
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

/// The signer panics on others.
pub(super) fn is_plain(credential: &AwsCredential) -> bool {
    let mut texts = credential.token.iter().chain([&credential.key_id]);
    texts.all(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))
}

/// A URL's query holds a web identity's token, and a document can repeat it.
fn without_secrets(message: &str) -> String {
    let summary = message.split(['<', '{']).next().unwrap_or_default();
    let words = summary.split_whitespace();
    let words = words.map(|word| word.split('?').next().unwrap_or_default());
    words.collect::<Vec<_>>().join(" ")
}
