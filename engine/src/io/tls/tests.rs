use std::io::{IoSlice, Read, Write};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustls::ClientConnection;

use super::channel::Channel;
use super::differential::{End, PAIRS, Pair, Seen, TestedServer, compare};

/// Carries records both ways until neither side has more, and gives what the client has read.
fn exchange(client: &mut ClientConnection, server: &mut Channel, seen: &mut Seen) -> Vec<u8> {
    let mut read = Vec::new();
    while client.wants_write() || !server.outgoing().is_empty() {
        let mut wire = Vec::new();
        while client.wants_write() {
            client.write_tls(&mut wire).unwrap();
        }
        let answer = server.take(&wire, seen);
        let mut answer = &answer[..];
        while !answer.is_empty() {
            client.read_tls(&mut answer).unwrap();
            client.process_new_packets().unwrap();
            let _ = client.reader().read_to_end(&mut read);
        }
    }
    read
}

fn connected(pair: &Pair, fragment: Option<usize>) -> (ClientConnection, Channel) {
    let mut config = (*pair.client).clone();
    config.max_fragment_size = fragment;
    let mut client = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    let mut server = pair.channel();
    // It goes out together with the handshake's last message.
    client.writer().write_all(b"early").unwrap();
    let mut seen = Seen::default();
    exchange(&mut client, &mut server, &mut seen);
    assert_eq!(seen.plaintext, b"early");
    (client, server)
}

#[test]
fn every_suite_carries_bytes_both_ways_across_key_updates_and_closes_properly() {
    assert_eq!(PAIRS.len(), 6);
    let data: Vec<u8> = (0..=250).cycle().take(40_000).collect();
    for (pair, fragment) in PAIRS
        .iter()
        .flat_map(|pair| [(pair, None), (pair, Some(64))])
    {
        let (mut client, mut server) = connected(pair, fragment);
        for _ in 0..3 {
            let mut seen = Seen::default();
            client.writer().write_all(&data).unwrap();
            let _ = client.refresh_traffic_keys();
            let parts = [&data[..7], &[], &data[7..20_000], &data[20_000..]].map(IoSlice::new);
            assert_eq!(server.seal(&parts).unwrap(), data.len());
            assert!(
                exchange(&mut client, &mut server, &mut seen) == data && seen.plaintext == data
            );
        }
        server.close();
        exchange(&mut client, &mut server, &mut Seen::default());
        assert_eq!(client.reader().read(&mut [0]).unwrap(), 0);
        assert!(server.seal(&[IoSlice::new(b"late")]).is_err());
    }
}

#[test]
fn a_key_that_has_sealed_its_share_is_replaced_or_else_ends_the_connection() {
    for pair in PAIRS.iter() {
        let (mut client, mut server) = connected(pair, None);
        server.limit_records(6);
        let sealed = (0..20)
            .take_while(|_| server.seal(&[IoSlice::new(b"x")]).is_ok())
            .count();
        if client.protocol_version() == Some(rustls::ProtocolVersion::TLSv1_3) {
            // A record of one byte has 23, and an update 27.
            assert!(server.outgoing().len() >= 20 * 23 + 3 * 27);
            assert_eq!(
                exchange(&mut client, &mut server, &mut Seen::default()),
                [b'x'; 20]
            );
        } else {
            assert_eq!(sealed, 4);
        }
    }
}

#[test]
fn the_oracle_meets_every_kind_of_end() {
    for suite in 0..6 {
        assert_eq!(
            compare(&[suite, 0, 3, 50, 1, 22, 1, 0, 0, 16, 3, 0, 64]),
            End::Open
        );
        assert_eq!(compare(&[suite, 26, 1, 0, 0, 0, 3, 50, 1]), End::Closed);
        assert_eq!(compare(&[suite, 28, 9, 3, 0, 0, 3, 50, 1]), End::Failed);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_damage_to_a_first_message_makes_the_server_panic(at in 0_usize..160, byte: u8) {
        let config = PAIRS[0].client.clone();
        let mut client = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let mut hello = Vec::new();
        client.write_tls(&mut hello).unwrap();
        // Its lengths and kinds lie at both ends, around the key shares.
        for at in [at, hello.len() - at - 1] {
            let (mut hello, mut seen) = (hello.clone(), Seen::default());
            hello[at.max(5)] = byte;
            PAIRS[0].channel().take(&hello, &mut seen);
            assert!(seen.plaintext.is_empty() && seen.end != End::Closed);
        }
    }

    #[test]
    fn any_records_are_taken_as_rustls_takes_them(script in prop::collection::vec(any::<u8>(), 25)) {
        compare(&script);
    }
}
