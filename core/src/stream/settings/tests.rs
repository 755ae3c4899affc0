//! The declarations agree with the wire contract and with the reference, and JSON reads as
//! promised.

use std::{fmt::Write, fs, path::Path};

use serde_json::{Value, json};
use tallystream_proto::{Level, v1::*};

use super::{
    json::{merge, merge_consumer, merge_stream, parse_object},
    *,
};

fn stream(settings: Value) -> Result<StreamConfig, String> {
    let mut config = StreamConfig::default();
    merge_stream(&mut config, settings.as_object().unwrap()).map_err(|error| error.message)?;
    Ok(config)
}

#[test]
fn durations_and_sizes_can_be_words() {
    let in_numbers =
        stream(json!({ "max_age": 120_000_000_000_u64, "max_bytes": 1 << 30, "max_msg_size": -1 }));
    assert_eq!(
        stream(json!({ "max_age": "2m", "max_bytes": "1GiB", "max_msg_size": -1 })),
        in_numbers
    );

    let flaw = stream(json!({ "max_age": "900 years" })).unwrap_err();
    assert!(flaw.contains("a duration such as"), "{flaw}");
}

#[test]
fn a_setting_with_two_names_means_the_same_in_any_order_and_may_not_conflict() {
    let filters = |settings: Value| {
        let mut config = ConsumerConfig::default();
        let merged = merge_consumer(&mut config, settings.as_object().unwrap());
        merged
            .map(|()| config.filter_subjects.join(" "))
            .map_err(|error| error.message.contains("values differ"))
    };
    for (one, list, expected) in [
        (json!("s.a"), json!([]), Ok("s.a")),
        (json!("s.a"), json!(null), Ok("s.a")),
        (json!(""), json!(["s.a", "s.b"]), Ok("s.a s.b")),
        (json!("s.a"), json!(["s.a"]), Ok("s.a")),
        (json!(""), json!([]), Ok("")),
        (json!("s.a"), json!(["s.b"]), Err(true)),
        (json!("s.a"), json!(["s.a", "s.b"]), Err(true)),
    ] {
        let expected = expected.map(str::to_owned);
        assert_eq!(
            filters(json!({ "filter_subject": one, "filter_subjects": list })),
            expected
        );
        assert_eq!(
            filters(json!({ "filter_subjects": list, "filter_subject": one })),
            expected
        );
    }
    assert_eq!(
        filters(json!({ "name": "a", "durable_name": "b" })),
        Err(true)
    );
    assert!(stream(json!({ "rollup_hdrs": true, "allow_rollup_hdrs": false })).is_err());
}

#[test]
fn a_key_may_be_repeated_only_with_the_same_value() {
    let text = r#"{"a": [1, -2, 0.5, null, true, "x", {"b": 1, "b": 1}]}"#;
    assert_eq!(
        parse_object(text.as_bytes()).unwrap(),
        serde_json::from_str(text).unwrap()
    );

    let flaw = parse_object(br#"{"sources": [{"name": "A", "name": "B"}]}"#).unwrap_err();
    assert!(
        flaw.to_string().starts_with(r#""name" is given twice"#),
        "{flaw}"
    );
}

#[test]
fn an_unknown_key_is_named_with_the_nearest_known_one() {
    for (given, nearest) in [
        ("replicas", "num_replicas"),
        ("maxAge", "max_age"),
        ("subject", "subjects"),
    ] {
        let flaw = stream(json!({ given: 1 })).unwrap_err();
        let ending = format!("{given:?} is not a supported setting; the nearest is {nearest:?}");
        assert!(flaw.ends_with(&ending), "{flaw}");
    }
}

#[test]
fn a_second_name_that_only_other_tools_use_is_not_suggested() {
    let flaw = stream(json!({ "rollup_hdr": true })).unwrap_err();
    assert!(!flaw.ends_with(r#""rollup_hdrs""#), "{flaw}");
}

#[test]
fn the_order_of_the_rules_for_an_edit_names_only_declared_settings() {
    fn check<C: Configuration>() {
        for name in C::EDIT_ORDER {
            let is_declared = C::settings().iter().any(|setting| setting.name == *name);
            assert!(is_declared, "{name}");
        }
    }
    check::<StreamConfig>();
    check::<ConsumerConfig>();
}

#[test]
fn every_setting_takes_null_for_its_default() {
    fn check<C: Configuration + Default>() {
        for setting in C::settings() {
            let given = json!({ setting.name: null });
            merge(&mut C::default(), given.as_object().unwrap()).unwrap();
        }
    }
    check::<StreamConfig>();
    check::<StreamSource>();
    check::<ConsumerConfig>();
}

/// The fields of a generated message that no setting of `C` is named after.
fn undeclared<C: Configuration>(message: impl std::fmt::Debug) -> Vec<String> {
    let printed = format!("{message:#?}");
    let fields = printed.lines().filter_map(|line| line.split_once(':'));
    let fields = fields.map(|(field, _)| field.trim().trim_end_matches("_unix_nanos").to_owned());
    fields
        .filter(|field| C::settings().iter().all(|setting| setting.name != field))
        .collect()
}

#[test]
fn every_field_of_the_wire_contract_is_declared() {
    // The fields listed here are set by the server, or go by another name in JSON.
    assert_eq!(
        undeclared::<StreamConfig>(StreamConfig::default()),
        ["is_duplicate_window_chosen"]
    );
    assert_eq!(undeclared::<StreamSource>(StreamSource::default()), [""; 0]);
    assert_eq!(
        undeclared::<ConsumerConfig>(ConsumerConfig::default()),
        ["ephemeral", "sample_percent", "nats"]
    );
    assert_eq!(
        undeclared::<ConsumerConfig>(NatsDelivery::default()),
        ["filter_as_list"]
    );
}

#[test]
fn the_wire_contract_and_the_declarations_agree_on_what_needs_level_two() {
    let declared = StreamConfig::settings()
        .iter()
        .filter(|setting| setting.level() == Level::TWO);
    let mut declared = Vec::from_iter(declared.map(|setting| setting.name));
    let mut in_contract = Vec::from_iter(StreamConfig::level_two_settings());
    declared.sort_unstable();
    in_contract.sort_unstable();
    assert_eq!(declared, in_contract);
}

/// The reference's row for `setting`, with its flag and its rule for edits if `is_whole`.
fn row<C: Configuration>(setting: &Setting<C>, is_whole: bool) -> String {
    let mut meaning = format!("{}.", setting.meaning);
    if let Syntax::OneOf(choices) | Syntax::Start(choices) = setting.syntax {
        let words = Vec::from_iter(choices.iter().map(|(word, _)| format!("`{word}`")));
        write!(meaning, " One of {}.", words.join(", ")).unwrap();
    }
    if !setting.detail.is_empty() {
        write!(meaning, " {}", setting.detail).unwrap();
    }
    if setting.level() > Level::ONE {
        write!(meaning, " Needs level {}.", setting.level()).unwrap();
    }

    let name = setting.name;
    let default = setting.default_in_words();
    if !is_whole {
        return format!("| `{name}` | {default} | {meaning} |\n");
    }
    let flag = match setting.flag {
        Some(flag) => format!("`--{}`", flag.name),
        None => String::new(),
    };
    let edit = match setting.same_as {
        Some(_) => "",
        None => setting.edit_rule_in_words(),
    };
    format!("| `{name}` | {flag} | {default} | {edit} | {meaning} |\n")
}

/// Compares the rows of the table under `heading` in a page of the reference with the declarations.
/// With `UPDATE_DOCS=1` in the environment, it rewrites them.
fn check_table<C: Configuration>(page: &str, heading: &str, is_whole: bool) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../docs/reference")
        .join(page);
    let text = fs::read_to_string(&path).unwrap();
    let section = text.find(heading).unwrap();
    let start = section + text[section..].find("---|\n").unwrap() + "---|\n".len();
    let rows = text[start..]
        .split_inclusive('\n')
        .take_while(|line| line.starts_with('|'));
    let end = start + rows.map(str::len).sum::<usize>();

    let expected = String::from_iter(C::settings().iter().map(|setting| row(setting, is_whole)));
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, [&text[..start], &expected, &text[end..]].concat()).unwrap();
    } else {
        assert_eq!(
            text[start..end],
            expected,
            "run this test with UPDATE_DOCS=1 to rewrite {page}"
        );
    }
}

#[test]
fn the_reference_has_every_setting_as_it_is_declared() {
    check_table::<StreamConfig>("stream-settings.md", "## The stream", true);
    check_table::<StreamSource>("stream-settings.md", "## A source or a mirror", false);
    check_table::<ConsumerConfig>("consumer-settings.md", "## The consumer", true);
}
