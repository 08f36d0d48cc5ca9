//! Who a client is and what it may do, from the request's head, or by the application's word on it.
//!
//! A credential that is presented is judged, and a bad one never falls back to anonymous rights. The
//! one exception is a password that is nothing of this server's, since it may be a proxy's.

mod claims;
mod credential;
mod flags;
mod grant;
mod local;
mod origins;
mod rights;
mod ticket;

use std::time::SystemTime;

use anyhow::{anyhow, bail, ensure};
use aws_lc_rs::hmac;
use forebay_engine::{Problem, Reply, Request, StorePath};

use self::claims::Fault;
pub(crate) use self::claims::{AUDIENCE, Claims};
use self::credential::Credential;
pub(crate) use self::flags::{AccessFlags, TicketSecretFlags};
use self::grant::{ANONYMOUS_FOLDER, Principal};
pub(crate) use self::grant::{Grant, GrantLimit};
pub(crate) use self::origins::Origins;
pub(crate) use self::rights::{Right, Rights};
use self::ticket::TicketKey;
use crate::application::{Answer, Approver, Question, Verdict};
use crate::problem::ServerProblem;
use crate::settings::Secret;

pub(crate) struct Access {
    pub(crate) origins: Origins,
    token: Option<Token>,
    tickets: Option<TicketKey>,
    approver: Option<Approver>,
    /// `None` where nothing is configured, and the server is open to local programs.
    anonymous: Option<Rights>,
    /// The folder that anonymous clients' writing is confined to.
    anonymous_folder: Option<StorePath>,
}

/// Kept as a MAC, so that a comparison's time shows neither its bytes nor its length.
struct Token(hmac::Key, hmac::Tag);

impl Token {
    fn new(secret: &Secret) -> anyhow::Result<Self> {
        ensure!(
            secret.bytes().iter().all(u8::is_ascii_graphic),
            "--token must be one line of printable ASCII with no spaces, since it travels in a header"
        );
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.bytes());
        let tag = hmac::sign(&key, secret.bytes());
        Ok(Self(key, tag))
    }

    fn matches(&self, presented: &str) -> bool {
        hmac::verify(&self.0, presented.as_bytes(), self.1.as_ref()).is_ok()
    }
}

impl Access {
    /// `exposure` is the setting, if any, by which other machines reach the server.
    pub(crate) fn new(
        flags: &AccessFlags,
        origins: Origins,
        approver: Option<Approver>,
        exposure: Option<String>,
        notices: &mut Vec<String>,
    ) -> anyhow::Result<Self> {
        let token = Secret::resolve("token", &flags.token, &flags.token_file)?;
        let tickets = flags.tickets.key()?;
        let is_configured = token.is_some()
            || tickets.is_some()
            || approver.is_some()
            || !flags.anonymous.is_empty();
        if let Some(exposure) = exposure.filter(|_| !is_configured) {
            bail!(
                "with {exposure}, other machines can reach the server, so say who may use it: give \
                 {} (--anonymous create is a drop box)",
                local::ACCESS_FLAGS
            );
        }
        let lets_all_write = flags.anonymous.iter().any(|right| right.writes());
        if approver.is_some() && lets_all_write {
            notices.push("with --approve, the application decides on every change, and --anonymous gives only read, list and monitor".into());
        }
        let is_confined =
            lets_all_write && approver.is_none() && (token.is_some() || tickets.is_some());
        Ok(Self {
            anonymous_folder: is_confined
                .then(|| StorePath::new(ANONYMOUS_FOLDER))
                .transpose()
                .map_err(|problem| anyhow!("{problem}"))?,
            origins,
            approver,
            token: token.as_ref().map(Token::new).transpose()?,
            tickets,
            anonymous: is_configured.then(|| flags.anonymous.iter().copied().collect()),
        })
    }

    /// Whether nothing is configured, so that being on this machine is the only credential.
    pub(crate) fn is_open(&self) -> bool {
        self.anonymous.is_none()
    }

    pub(crate) fn takes_token(&self) -> bool {
        self.token.is_some()
    }

    pub(crate) fn takes_credentials(&self) -> bool {
        self.token.is_some() || self.tickets.is_some()
    }

    pub(crate) fn asks_application(&self) -> bool {
        self.approver.is_some()
    }

    pub(crate) fn anonymous_rights(&self) -> Rights {
        self.anonymous.unwrap_or(Rights::ALL)
    }

    /// What the request's sender may do, by its credential or else by the application's answer to
    /// `question`. That is not asked if the request only needs a `public` right that all have. If
    /// it refuses, its words are left in `refusal`.
    pub(crate) async fn authorize(
        &self,
        request: &Request,
        public: Option<Right>,
        question: impl FnOnce() -> Result<Question, Problem>,
        refusal: &mut Option<Answer>,
    ) -> Result<Grant, Problem> {
        let identified = self.identify(request);
        let is_settled = match &identified {
            Ok(grant) => {
                !matches!(grant.principal, Principal::Anonymous { .. })
                    || public.is_some_and(|right| grant.has(right))
            }
            Err(problem) => problem.status() != 401,
        };
        let Some(approver) = self.approver.as_ref().filter(|_| !is_settled) else {
            return identified;
        };
        self.origins.refuse_other_sites(request)?;
        let unavailable = |cause: String| {
            let detail =
                "the application, which has to approve this request, gave no usable answer";
            ServerProblem::ApplicationUnavailable
                .because(detail)
                .caused_by(cause)
        };
        let question = question()?;
        let is_own = |text: &str| {
            self.is_token(text) || self.tickets.as_ref().is_some_and(|key| key.is_ticket(text))
        };
        let withheld = credential::headers_with(request, is_own);
        let is_secret = |pair: &str| credential::is_in_url(pair, is_own);
        // Boxed, so that other requests do not hold the memory of a call.
        let verdict = Box::pin(approver.ask(request, question, &withheld, is_secret)).await;
        match verdict.map_err(|error| unavailable(format!("{error:#}")))? {
            Verdict::Allowed(claims) => {
                claims::read(claims, Principal::Approved, SystemTime::now()).map_err(|fault| {
                    match fault {
                        Fault::Expired(time) => {
                            unavailable(format!("its exp claim passed {time} ago"))
                        }
                        Fault::Invalid(fault) => unavailable(fault),
                    }
                })
            }
            // A guest with an old ticket needs to hear that it has expired, and not that the
            // application does not know them.
            Verdict::Refused(Answer {
                status: 401 | 403, ..
            }) if identified
                .as_ref()
                .is_err_and(|problem| problem.code() == "ticket_expired") =>
            {
                identified
            }
            Verdict::Refused(answer) => {
                let kind = ServerProblem::RefusedByApplication(refusal.insert(answer).status);
                Err(kind.because("the application has refused this request"))
            }
        }
    }

    /// What the request's credential allows, or a 401 for one that is not good.
    fn identify(&self, request: &Request) -> Result<Grant, Problem> {
        let Some(rights) = self.anonymous else {
            return Ok(Grant::unconfined(Principal::Operator, Rights::ALL));
        };
        let could_sign_in = self.takes_credentials();
        let found = could_sign_in.then(|| Credential::find(request)).flatten();
        let Some(credential) = found.filter(|found| !self.is_foreign_password(found)) else {
            return Ok(Grant {
                prefix: self.anonymous_folder.clone(),
                ..Grant::unconfined(Principal::Anonymous { could_sign_in }, rights)
            });
        };
        let presented = credential.text();
        if let Credential::Password(_) = credential {
            self.origins.refuse_other_sites(request)?;
        }
        match (&self.token, &self.tickets) {
            (Some(token), _) if token.matches(presented) => {
                Ok(Grant::unconfined(Principal::Operator, Rights::ALL))
            }
            (None, Some(key)) => key.open(presented, SystemTime::now()),
            (_, Some(key)) if presented.contains('.') => key.open(presented, SystemTime::now()),
            _ => Err(ServerProblem::InvalidCredential.because("the token is not this server's")),
        }
    }

    /// Puts a credential that came in the URL into the resumable upload's URL, or its file's.
    pub(crate) fn carry_on(&self, request: &mut Request) {
        let has_use = self.takes_credentials() || self.asks_application();
        if let Some(credential) = Credential::find(request).filter(|_| has_use) {
            credential.carry_on(request);
        }
    }

    fn is_token(&self, text: &str) -> bool {
        self.token.as_ref().is_some_and(|token| token.matches(text))
    }

    fn is_foreign_password(&self, credential: &Credential) -> bool {
        matches!(credential, Credential::Password(text)
            if !self.is_token(text)
                && !self.tickets.as_ref().is_some_and(|key| key.has_signed(text)))
    }

    /// The headers that the application must not be shown with an upload: a login that a browser
    /// has added for another site's page, and the server's own token.
    pub(crate) fn withheld_headers<'r>(&self, request: &'r Request) -> Vec<&'r str> {
        let mut names = credential::headers_with(request, |text| self.is_token(text));
        if self.origins.refuse_other_sites(request).is_err() {
            names.extend(["cookie", "authorization"]);
        }
        names
    }

    /// A password that is not this server's is passed over. Where that leaves the request without
    /// the credential that it needs, this tells the client that its password is wrong.
    pub(crate) fn explain(&self, request: &Request, problem: Problem) -> Problem {
        match Credential::find(request) {
            Some(Credential::Password(_)) if problem.code() == "credential_required" => {
                ServerProblem::InvalidCredential.because(
                    "the password is neither this server's token nor a ticket that it has signed",
                )
            }
            _ => problem,
        }
    }

    /// Completes a 401. An encoder sends its password only once Basic has been asked for, and a
    /// browser would show a dialog, and then send the password on any page's behalf.
    pub(crate) fn challenge(&self, request: &Request, reply: Reply) -> Reply {
        match reply.status() {
            401 if !is_browser(request) => {
                reply.header("WWW-Authenticate", r#"Basic realm="forebay""#)
            }
            _ => reply,
        }
    }

    /// Admits a client with the monitor right, and a program on this machine unless there is a
    /// token. A proxy need not show itself, so a token is never waived.
    pub(crate) fn require_monitor(&self, request: &Request) -> Result<(), Problem> {
        let grant = self.identify(request)?;
        match self.token.is_none() && local::is_local(request) {
            true => Ok(()),
            false => grant.require(Right::Monitor),
        }
    }

    /// For the banner.
    pub(crate) fn describe(&self) -> String {
        let Some(rights) = self.anonymous else {
            return "open to programs on this machine".into();
        };
        let ways = [
            self.token.as_ref().and(Some("token; ")),
            self.tickets.as_ref().and(Some("tickets; ")),
            self.approver.as_ref().and(Some("approval; ")),
        ];
        let ways: String = ways.into_iter().flatten().collect();
        let place = match &self.anonymous_folder {
            Some(folder) => format!(", writing only below {folder}/"),
            None => String::new(),
        };
        format!("{ways}anonymous: {}{place}", rights::in_words(rights))
    }
}

fn is_browser(request: &Request) -> bool {
    let agent = request.header("user-agent").unwrap_or_default();
    agent.starts_with("Mozilla/")
        || [
            "origin",
            "sec-fetch-mode",
            "sec-fetch-site",
            "sec-fetch-dest",
        ]
        .iter()
        .any(|name| request.header(name).is_some())
}
