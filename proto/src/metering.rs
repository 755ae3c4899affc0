//! Conveniences for the messages of windows, limits and holds.

use crate::{
    Level, header,
    v1::{
        Error, Hold, HoldResult, HoldState, Reason, StreamConfig, Window, Windows, Write,
        hold_result,
    },
};

/// The headers that a leader of level 1 would store and not act on.
const LEVEL_TWO_HEADERS: [&str; 3] = [header::TIME, header::LIMIT, header::RATE];

impl Write {
    /// Refuses the first of the write's headers that a cluster of `level` does not have.
    pub fn check_level(&self, level: Level) -> Result<(), Error> {
        if level >= Level::TWO {
            return Ok(());
        }
        for header in &self.headers {
            if LEVEL_TWO_HEADERS.contains(&header.name.as_str()) {
                return level.require(Level::TWO, &format!("the header {}", header.name));
            }
        }
        Ok(())
    }
}

impl Window {
    /// Windows of the length `every`, such as `minute` or `10s`, which are kept for the default
    /// time.
    pub fn every(every: impl Into<String>) -> Self {
        Self {
            every: every.into(),
            ..Self::default()
        }
    }

    /// Sets how long a total outlasts its window, such as `5y` or `forever`.
    #[must_use]
    pub fn keep(self, keep: impl Into<String>) -> Self {
        Self {
            keep: keep.into(),
            ..self
        }
    }
}

impl<T: IntoIterator<Item = Window>> From<T> for Windows {
    fn from(windows: T) -> Self {
        Self {
            list: windows.into_iter().collect(),
        }
    }
}

impl StreamConfig {
    /// Its windows, which are none if the setting is absent.
    pub fn window_list(&self) -> &[Window] {
        self.windows.as_ref().map_or(&[], |windows| &windows.list)
    }
}

impl HoldState {
    /// `open`, `settled`, `released` or `expired`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Open => "open",
            Self::Settled => "settled",
            Self::Released => "released",
            Self::Expired => "expired",
        }
    }

    /// The reverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        let states = [Self::Open, Self::Settled, Self::Released, Self::Expired];
        states.into_iter().find(|state| state.name() == name)
    }
}

impl From<Result<Hold, Error>> for HoldResult {
    fn from(result: Result<Hold, Error>) -> Self {
        let result = match result {
            Ok(hold) => hold_result::Result::Hold(hold),
            Err(error) => hold_result::Result::Error(error),
        };
        Self {
            result: Some(result),
        }
    }
}

impl HoldResult {
    /// The hold or the error. A result of a kind that this build does not know leaves the outcome
    /// unknown.
    pub fn into_result(self) -> Result<Hold, Error> {
        match self.result {
            Some(hold_result::Result::Hold(hold)) => Ok(hold),
            Some(hold_result::Result::Error(error)) => Err(error),
            None => {
                let message = "the answer held neither a hold nor an error";
                Err(Reason::OutcomeUnknown.because(message))
            }
        }
    }
}
