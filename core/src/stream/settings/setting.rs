//! The declaration of one setting, from which every front end learns all that it needs.

use serde_json::Value;
use tallystream_proto::Level;

use super::{Syntax, format::Format};

/// A configuration that is made of declared settings.
pub trait Configuration: Sized + 'static {
    /// What the rules for an edit need to know beside the old and the new settings.
    type Facts;

    /// The settings whose rules for an edit are applied first, in this order. An edit that breaks
    /// several rules is told of the first.
    const EDIT_ORDER: &[&str] = &[];

    /// JetStream's settings that Tallystream lacks, each with what an error says of it. NATS tools
    /// send and export them unset, and then they are accepted.
    const ABSENT: &[(&str, &str)] = &[];

    /// All settings, in the order in which JSON shows them.
    fn settings() -> &'static [Setting<Self>];
}

fn level_two_settings<C: Configuration>() -> impl Iterator<Item = &'static Optional<C>> {
    C::settings()
        .iter()
        .filter_map(|setting| setting.optional.as_ref())
}

/// Gives `wanted` each setting of level 2 that it leaves out and `old` has. A released client drops
/// the settings that it does not know, so only an update that names one may change it.
pub(super) fn inherit_left_out<C: Configuration>(wanted: &mut C, old: &C) {
    for setting in level_two_settings::<C>() {
        (setting.inherit)(wanted, old);
    }
}

/// Leaves out each setting of level 2 that has its default, so that only what is in use is stored.
pub fn drop_named_defaults<C: Configuration>(config: &mut C) {
    for setting in level_two_settings::<C>() {
        (setting.drop_default)(config);
    }
}

/// How to reach a value of type `T` in a configuration of type `C`.
pub(super) struct Lens<C, T> {
    pub get: fn(&C) -> T,
    pub set: fn(&mut C, T),
}

/// The [`Lens`] for a field of the type that is named `Config` where the macro is used.
macro_rules! field {
    ($name:ident) => {
        $crate::stream::settings::setting::Lens {
            get: |config: &Config| Clone::clone(&config.$name),
            set: |config: &mut Config, value| config.$name = value,
        }
    };
}
pub(super) use field;

/// A setting's flag on the command line.
#[derive(Clone, Copy)]
pub struct Flag {
    pub name: &'static str,
    pub alias: Option<&'static str>,
    /// A switch that this flag turns on too, unless that switch's own flag is given.
    pub implies: Option<&'static str>,
}

/// An edit that waits to be allowed or refused.
pub(super) struct Change<'a, C: Configuration> {
    pub old: &'a C,
    pub new: &'a C,
    pub facts: &'a C::Facts,
}

/// What an edit may do with a setting.
pub(super) enum EditRule<C: Configuration> {
    Free,
    Fixed,
    /// A switch that cannot be turned off again.
    OneWay,
    /// An edit is refused with `flaw` where `refuses` says so. `summary` is for the reference.
    Custom {
        summary: &'static str,
        refuses: fn(&Change<'_, C>) -> bool,
        flaw: &'static str,
    },
}

/// When the JSON of a configuration has a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Written {
    Always,
    IfSet,
    Never,
}

type Get<C, T> = Box<dyn Fn(&C) -> T + Send + Sync>;
type Set<C> = Box<dyn Fn(&mut C, &Value) -> Result<(), String> + Send + Sync>;
type Transfer<C> = Box<dyn Fn(&mut C, &C) + Send + Sync>;

/// What it takes to handle a setting of level 2, whose field is absent from an update that leaves
/// it as it is.
pub(super) struct Optional<C> {
    /// Copies the field from another configuration, if this one leaves it out.
    pub inherit: Transfer<C>,
    /// Leaves the field out if it holds the default, so that the stored bytes need no level.
    pub drop_default: Box<dyn Fn(&mut C) + Send + Sync>,
}

/// One setting of a configuration of type `C`.
pub struct Setting<C: Configuration> {
    /// Its key in JSON.
    pub name: &'static str,
    pub syntax: Syntax,
    pub flag: Option<Flag>,
    /// One line, for the flag's help and the reference.
    pub meaning: &'static str,
    /// More for the reference, in Markdown.
    pub detail: &'static str,
    /// The default in words, unless the syntax implies it.
    default: &'static str,
    /// The setting for which this is a second name.
    pub same_as: Option<&'static str>,
    /// Whether JetStream lacks it, so that NATS clients drop it from the settings they send back.
    pub is_extension: bool,
    pub(super) optional: Option<Optional<C>>,
    pub(super) edit_rule: EditRule<C>,
    /// Whether an error may suggest this name in the place of an unknown one.
    pub(super) is_suggested: bool,
    is_always_notable: bool,
    written: Written,
    is_set: Get<C, bool>,
    get: Get<C, Value>,
    set: Set<C>,
}

/// Declaring a setting.
impl<C: Configuration> Setting<C> {
    pub(super) fn new<T: Default + PartialEq + 'static>(
        name: &'static str,
        lens: Lens<C, T>,
        format: Format<T>,
    ) -> Self {
        let Format {
            syntax,
            read,
            write,
        } = format;
        Self {
            name,
            syntax,
            flag: None,
            meaning: "",
            detail: "",
            default: "",
            same_as: None,
            is_extension: false,
            optional: None,
            edit_rule: EditRule::Free,
            is_suggested: true,
            is_always_notable: false,
            written: Written::Always,
            is_set: Box::new(move |config| (lens.get)(config) != T::default()),
            get: Box::new(move |config| write(&(lens.get)(config))),
            set: Box::new(move |config, value| {
                (lens.set)(config, read(value)?);
                Ok(())
            }),
        }
    }

    /// Declares a setting of level 2. Its field is `optional`, and an update that leaves it out
    /// keeps it, in every front end.
    pub(super) fn of_level_two<T: Clone + Default + PartialEq + 'static>(
        name: &'static str,
        lens: Lens<C, Option<T>>,
        format: Format<T>,
    ) -> Self {
        let Lens { get, set } = lens;
        let is_set = move |config: &C| get(config).is_some_and(|value| value != T::default());
        let optional = Optional {
            inherit: Box::new(move |config, other| set(config, get(config).or_else(|| get(other)))),
            drop_default: Box::new(move |config| {
                if !is_set(config) {
                    set(config, None);
                }
            }),
        };
        Self {
            optional: Some(optional),
            written: Written::IfSet,
            is_set: Box::new(is_set),
            ..Self::new(name, lens, format.always_present())
        }
    }

    pub(super) fn means(self, meaning: &'static str) -> Self {
        Self { meaning, ..self }
    }

    pub(super) fn detail(self, detail: &'static str) -> Self {
        Self { detail, ..self }
    }

    pub(super) fn by_default(self, default: &'static str) -> Self {
        Self { default, ..self }
    }

    pub(super) fn flag(self, name: &'static str) -> Self {
        self.flag_with(Flag {
            name,
            alias: None,
            implies: None,
        })
    }

    pub(super) fn flag_or(self, name: &'static str, alias: &'static str) -> Self {
        self.flag_with(Flag {
            name,
            alias: Some(alias),
            implies: None,
        })
    }

    pub(super) fn flag_with(self, flag: Flag) -> Self {
        Self {
            flag: Some(flag),
            ..self
        }
    }

    pub(super) fn on_edit(self, edit_rule: EditRule<C>) -> Self {
        Self { edit_rule, ..self }
    }

    /// Leaves the setting out of JSON while it has its zero value.
    pub(super) fn written_if_set(self) -> Self {
        Self {
            written: Written::IfSet,
            ..self
        }
    }

    /// Accepts the setting in JSON, and never writes it.
    pub(super) fn never_written(self) -> Self {
        Self {
            written: Written::Never,
            ..self
        }
    }

    pub(super) fn never_suggested(self) -> Self {
        Self {
            is_suggested: false,
            ..self
        }
    }

    pub(super) fn same_as(self, name: &'static str) -> Self {
        Self {
            same_as: Some(name),
            ..self
        }
    }

    pub(super) fn extension(self) -> Self {
        Self {
            is_extension: true,
            ..self
        }
    }

    /// Has `info` show the setting even where it is the default, or no limit.
    pub(super) fn always_notable(self) -> Self {
        Self {
            is_always_notable: true,
            ..self
        }
    }
}

/// Using a setting.
impl<C: Configuration> Setting<C> {
    pub fn level(&self) -> Level {
        if self.optional.is_some() {
            Level::TWO
        } else {
            Level::ONE
        }
    }

    /// The default for people to read, or nothing if the setting is simply absent by default.
    pub fn default_in_words(&self) -> &'static str {
        match self.syntax {
            Syntax::Switch => "false",
            Syntax::OneOf(choices) | Syntax::Start(choices) => choices[0].0,
            _ => self.default,
        }
    }

    /// Answers the question whether an edit can change the setting.
    pub fn edit_rule_in_words(&self) -> &'static str {
        match self.edit_rule {
            EditRule::Free => "Yes",
            EditRule::Fixed => "No",
            EditRule::OneWay => "Only to switch it on",
            EditRule::Custom { summary, .. } => summary,
        }
    }

    /// The setting's value in `config`, unless JSON leaves it out.
    pub fn written_value(&self, config: &C) -> Option<Value> {
        let is_written = match self.written {
            Written::Always => true,
            Written::IfSet => (self.is_set)(config),
            Written::Never => false,
        };
        is_written.then(|| (self.get)(config))
    }

    /// Changes the setting in `config`. `null` asks for the default. The error says what `value`
    /// must be, and reads on from the setting's name.
    pub fn set(&self, config: &mut C, value: &Value) -> Result<(), String> {
        (self.set)(config, value)
    }

    /// The setting's value in words, if it limits or allows something and so is worth showing.
    pub fn notable_value(&self, config: &C) -> Option<String> {
        let value = self.written_value(config)?;
        if self.syntax.is_plain(&value) && !self.is_always_notable {
            return None;
        }
        Some(self.syntax.in_words(&value))
    }

    /// Says why `change` is refused, if this setting's rule refuses it.
    fn check(&self, change: &Change<'_, C>) -> Result<(), String> {
        let name = self.name;
        match self.edit_rule {
            EditRule::Fixed if (self.get)(change.old) != (self.get)(change.new) => {
                Err(format!("{name} cannot be changed"))
            }
            EditRule::OneWay if (self.is_set)(change.old) && !(self.is_set)(change.new) => {
                Err(format!("{name} cannot be lifted"))
            }
            EditRule::Custom { refuses, flaw, .. } if refuses(change) => Err(flaw.to_owned()),
            _ => Ok(()),
        }
    }
}

impl<C: Configuration> Change<'_, C> {
    /// Applies every setting's rule, beginning with those in [`Configuration::EDIT_ORDER`].
    pub fn check(&self) -> Result<(), String> {
        let mut settings = Vec::from_iter(C::settings());
        settings.sort_by_key(|setting| {
            let place = C::EDIT_ORDER.iter().position(|name| *name == setting.name);
            place.unwrap_or(usize::MAX)
        });
        for setting in settings {
            setting.check(self)?;
        }
        Ok(())
    }
}
