//! The traits of every type, named through glob imports, which a new export could make ambiguous.

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{error, hash::Hash, io, marker::PhantomPinned, path::Path, str::FromStr};

use forebay_engine::form::*;
use forebay_engine::multipart::{EncodeError, Encoder, Event, Headers, Parser, PartLabel};
use forebay_engine::*;

macro_rules! have {
    ($([$($bound:tt)*] $($type:ty),*;)*) => {
        $({ fn has<T: $($bound)*>() {} $(has::<$type>();)* })*
    };
}

#[test]
fn types_keep_their_traits() {
    have! {
        [Debug + Unpin] Action, Destination, Outcome, Reply, ReplyRecord, Request;
        [Debug + Unpin + Send + Default] ReadBody, StreamBody;
        [Debug + Unpin + Send + Sync] Error, Form, Options, Parser, Part<&[u8]>, Problem,
            Reader<&[u8]>, Rejected, Server, ServerError, StoreError, StreamPart<PhantomPinned>,
            StreamReader<PhantomPinned>;
        [Debug + Unpin + Send + Sync + UnwindSafe + RefUnwindSafe] Backend, Builder, Checksum,
            Difference, EncodeError, Encoder, Entry, Event, EventKind, Field, FileVersion, Follower,
            Headers, Limits, NameTemplate, OnReject, PartBegin, PartEnd, PartHead, PartLabel,
            Progress, RawPath, Receipt, RejectedFile, ResumableUpload, Stats, Stopper, StorePath,
            StoredFile, TemplateError, Tls, TlsError, UnknownChecksum, Verification;
        [Clone] Encoder, Entry, Error, Form, Headers, Limits, Options, PartHead, PartLabel, Problem,
            Rejected, Stopper, TemplateError, Tls, UnknownChecksum, Verification;
        [Clone + Eq] Difference, EncodeError, Field, NameTemplate, RejectedFile, Stats, StoredFile;
        [Clone + PartialEq] Receipt;
        [Copy + Eq] Backend, Checksum, EventKind, OnReject, Progress, RawPath;
        [Clone + Ord + Hash + Display] Checksum, StorePath;
        [Default] Encoder, Form, Limits, NameTemplate, OnReject, Options, RawPath, Stats, Verification;
        [error::Error + 'static] EncodeError, Error, ServerError, StoreError, TemplateError, TlsError,
            UnknownChecksum;
        [serde::Serialize + serde::de::DeserializeOwned] EventKind, Field, Receipt, RejectedFile,
            StorePath, StoredFile;
        [Display] Backend, Problem; [AsRef<Path>] StorePath; [Handler<State = ()>] ();
        [FromStr<Err = UnknownChecksum>] Checksum; [FromStr<Err = TemplateError>] NameTemplate;
        [From<Problem>] Box<dyn error::Error>, Box<dyn error::Error + Send + Sync>;
        [From<Error>] io::Error, Problem, multipart::Error; [From<StoreError>] ServerError;
        [From<Limits>] Options; [io::BufRead] Part<&[u8]>;
        [std::ops::Deref<Target = PartHead>] Entry, Part<&[u8]>, StreamPart<PhantomPinned>;
    }
}
