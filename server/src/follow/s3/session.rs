//! The sessions that S3 Express's directory buckets want requests to be signed with.

use std::sync::Arc;
use std::time::{Duration, Instant};

use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::error::Error;
use super::signer::is_plain;

/// One is good for five minutes.
const USE_FOR: Duration = Duration::from_secs(240);

#[derive(Clone)]
pub(super) struct Session {
    pub(super) credential: Arc<AwsCredential>,
    /// It goes in a header of its own.
    pub(super) token: String,
}

#[derive(Default)]
pub(super) struct Sessions(Mutex<Option<(Session, Instant)>>);

impl Sessions {
    /// Awaits `create`, which gives the answer to `CreateSession`, if a new one is due.
    pub(super) async fn current(
        &self,
        create: impl Future<Output = Result<Vec<u8>, Error>>,
    ) -> Result<Session, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Created {
            credentials: Credentials,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Credentials {
            access_key_id: String,
            secret_access_key: String,
            session_token: String,
        }
        let (mut current, asked) = (self.0.lock().await, Instant::now());
        if let Some((session, _)) = current
            .as_ref()
            .filter(|(_, since)| since.elapsed() < USE_FOR)
        {
            return Ok(session.clone());
        }
        let xml = create
            .await
            .map_err(|error| Error::Unsent(format!("cannot begin a session: {error}")))?;
        let unusable = || Error::Unsent("the bucket's session cannot be used".into());
        let Created { credentials } =
            quick_xml::de::from_reader(&xml[..]).map_err(|_| unusable())?;
        let credential = AwsCredential {
            key_id: credentials.access_key_id,
            secret_key: credentials.secret_access_key,
            token: None,
        };
        let session = Session {
            credential: Some(Arc::new(credential))
                .filter(|own| is_plain(own))
                .ok_or_else(unusable)?,
            token: credentials.session_token,
        };
        *current = Some((session.clone(), asked));
        Ok(session)
    }
}
