//! The seccomp profile, compared with the default of the podman that is installed.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::packaging;

const IO_URING: [&str; 3] = ["io_uring_enter", "io_uring_register", "io_uring_setup"];
const DEFAULT: &str = "/usr/share/containers/seccomp.json";

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub(super) fn profile() -> Value {
    read(&packaging("seccomp.json"))
}

/// For a whole system, which needs more calls than the server does.
pub(super) fn default_with_io_uring() -> Value {
    let mut profile = read(Path::new(DEFAULT));
    let rule = json!({"names": IO_URING, "action": "SCMP_ACT_ALLOW"});
    profile["syscalls"].as_array_mut().unwrap().push(rule);
    profile
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn has(list: &Value, name: &str) -> bool {
    items(list).iter().any(|item| item == name)
}

fn rules<'p>(profile: &'p Value, call: &str) -> impl Iterator<Item = &'p Value> {
    let all = items(&profile["syscalls"]).iter();
    all.filter(move |rule| has(&rule["names"], call))
}

fn holds(condition: &Value, arguments: [u64; 3]) -> bool {
    let number = |key: &str| condition[key].as_u64().unwrap();
    let argument = arguments[number("index") as usize];
    match condition["op"].as_str().unwrap() {
        "SCMP_CMP_EQ" => argument == number("value"),
        "SCMP_CMP_NE" => argument != number("value"),
        "SCMP_CMP_MASKED_EQ" => argument & number("value") == number("valueTwo"),
        other => panic!("this test does not know {other}"),
    }
}

/// Whether a process with no capability may make the call. A rule that refuses it wins.
fn allows(profile: &Value, arch: &str, call: &str, arguments: [u64; 3]) -> bool {
    let applies = |rule: &&Value| {
        let only_for = &rule["includes"];
        items(&only_for["caps"]).is_empty()
            && (items(&only_for["arches"]).is_empty() || has(&only_for["arches"], arch))
            && !has(&rule["excludes"]["arches"], arch)
            && items(&rule["args"])
                .iter()
                .all(|condition| holds(condition, arguments))
    };
    let mut rules = rules(profile, call).filter(applies).peekable();
    rules.peek().is_some() && rules.all(|rule| rule["action"] == "SCMP_ACT_ALLOW")
}

/// Every choice from the values that the profiles compare a call's arguments with, and two others.
fn telling_arguments(profiles: [&Value; 2], call: &str) -> Vec<[u64; 3]> {
    let values: BTreeSet<u64> = profiles
        .into_iter()
        .flat_map(|profile| rules(profile, call))
        .flat_map(|rule| items(&rule["args"]))
        .map(|condition| condition["value"].as_u64().unwrap())
        .chain([0, u64::MAX])
        .collect();
    let mut choices = Vec::new();
    for &first in &values {
        for &second in &values {
            choices.extend(values.iter().map(|&third| [first, second, third]));
        }
    }
    choices
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_allows_nothing_beyond_the_default_but_io_uring() {
    let ours = profile();
    let default = read(Path::new(DEFAULT));
    assert_eq!(ours["defaultAction"], "SCMP_ACT_ERRNO");
    let mut calls = BTreeSet::new();
    for rule in items(&ours["syscalls"]) {
        // `allows` knows no other action, and overlooks a rule that needs a capability.
        assert!(rule["action"] == "SCMP_ACT_ALLOW" || rule["action"] == "SCMP_ACT_ERRNO");
        assert!(rule["includes"]["caps"].is_null() && rule["excludes"].is_null());
        calls.extend(
            items(&rule["names"])
                .iter()
                .map(|name| name.as_str().unwrap()),
        );
    }
    for arch in ["amd64", "arm64"] {
        let is_added = |call: &&str| {
            let mut choices = telling_arguments([&ours, &default], call).into_iter();
            choices.any(|arguments| {
                allows(&ours, arch, call, arguments) && !allows(&default, arch, call, arguments)
            })
        };
        let added: Vec<_> = calls.iter().copied().filter(is_added).collect();
        assert_eq!(added, IO_URING, "{arch}");
    }
}
