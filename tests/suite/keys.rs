//! Rendering. The exact texts here are part of the stored format.

use std::collections::{BTreeMap, HashMap, HashSet};

use cachekit::key;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::support::{seeded, user};

#[test]
fn readable_text_stays_and_the_rest_is_encoded() {
    let cases = [
        ("ada.l+x@example.com", "ada.l+x@example.com"),
        ("Zoë_世界-9", "Zoë_世界-9"),
        ("a:b/c", "a%3Ab%2Fc"),
        ("{*?}[%] \n\0", "%7B%2A%3F%7D%5B%25%5D%20%0A%00"),
        ("€", "%E2%82%AC"),
    ];
    for (text, rendered) in cases {
        assert_eq!(key!("{text}"), rendered);
        assert_eq!(key!("{0}", format_args!("{text}")), rendered, "through Display");
    }
}

#[test]
fn options_lists_and_numbers_have_their_forms() {
    assert_eq!(
        key!("{0}:{1}:{2}:{3}", None::<&str>, Some(""), Some("None"), Some(None::<u8>)),
        "%none::None:%some%none"
    );
    assert_eq!(
        key!("{0}:{1}:{2}:{3}", [0u8; 0], [""], vec!["a,b", "c"], &[Some(1), None][..]),
        "[]:[%empty]:[a%2Cb,c]:[1,%none]"
    );
    assert_eq!(
        key!("{0}:{1}:{2}:{3}", -5, u128::MAX, 1.5, true),
        "-5:340282366920938463463374607431768211455:1.5:true"
    );
    assert_eq!(key!("{{{0}}}:a<b:<1>-<0>", "x", 1), "{x}:a<b:1-x");
}

#[test]
fn a_long_key_is_whole() {
    let long = "é:".repeat(500);
    assert_eq!(key!("a:{long}:b"), format!("a:{}:b", "é%3A".repeat(500)));
}

#[test]
fn a_digest_is_stable_and_ignores_the_order_of_maps_and_sets() {
    assert_eq!(
        key!("{0:hash}", user(7)),
        "eb81121b621e3f4a6894cbbd1334724542751fd126a6ae9dddf4ebbb4a194c66"
    );
    let pairs = || (0..50).map(|number| (number, number.to_string()));
    assert_eq!(
        key!("{0:hash}", pairs().collect::<HashMap<_, _>>()),
        key!("{0:hash}", pairs().collect::<BTreeMap<_, _>>())
    );
    assert_eq!(
        key!("{0:hash}", pairs().collect::<HashSet<_>>()),
        key!("{0:hash}", pairs().rev().collect::<HashSet<_>>())
    );
    assert_ne!(
        key!("{0:hash}", pairs().collect::<Vec<_>>()),
        key!("{0:hash}", pairs().rev().collect::<Vec<_>>())
    );
}

/// Few pieces, all of them confusable, so that a collision would turn up.
fn tricky_text() -> impl Strategy<Value = String> {
    vec(
        prop::sample::select(
            &[
                "", ":", "%", "3A", "%3A", "none", "%none", "some", "empty", ",", "[", "]", "-",
                "1", "/",
            ][..],
        ),
        0..3,
    )
    .prop_map(|pieces| pieces.concat())
}

fn assert_injective<S: Strategy<Value: PartialEq + Clone>>(
    arguments: S,
    render: impl Fn(&S::Value) -> String,
) {
    let (mut runner, mut seen) = (TestRunner::new(seeded(0)), HashMap::new());
    for _ in 0..20_000 {
        let arguments = arguments.new_tree(&mut runner).unwrap().current();
        let key = render(&arguments);
        assert_eq!(
            *seen.entry(key.clone()).or_insert_with(|| arguments.clone()),
            arguments,
            "both give {key}"
        );
    }
    assert!(seen.len() > 500);
}

#[test]
fn different_arguments_never_render_the_same_key() {
    assert_injective((tricky_text(), option::of(option::of(tricky_text()))), |(a, b)| {
        key!("{a}:{b}")
    });
    assert_injective((vec(option::of(tricky_text()), 0..3), tricky_text()), |(a, b)| {
        key!("{a},{b}")
    });
    assert_injective(option::of(vec(vec(tricky_text(), 0..2), 0..3)), |a| key!("{a}"));
    assert_injective((-12..12, tricky_text()), |(a, b)| key!("{a}-{b}"));
    assert_injective(
        (vec(tricky_text(), 0..2), option::of(option::of(tricky_text())), vec(tricky_text(), 0..2)),
        |a| key!("{a:hash}"),
    );
}
