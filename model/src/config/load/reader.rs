//! Walks a TOML document, and words its faults with their line.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Result, text};
use crate::config::ConfigError;

struct Source<'a> {
    text: &'a str,
    folder: &'a Path,
}

impl Source<'_> {
    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line_at(span.start));
        let words = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or("");
        let fix = if words.trim_start().starts_with("```") {
            "remove the ``` lines of the Markdown code fence"
        } else if words.contains(['“', '”', '‘', '’']) {
            "replace the curly quotes with straight ones"
        } else if words.chars().any(|letter| letter.is_whitespace() && !letter.is_ascii()) {
            "replace the non-breaking space with an ordinary one"
        } else if self.text.contains('\0') || words.contains(char::REPLACEMENT_CHARACTER) {
            "save the file as UTF-8"
        } else if error.message().contains("duplicate") {
            "give each key once; a repeated section needs double brackets, as in [[port]]"
        } else {
            "write `key = value`, with text and addresses in double quotes and lists in [ ]"
        };
        ConfigError {
            line,
            ..ConfigError::new(format!("not valid TOML: {}", error.message()), fix)
        }
    }
}

pub fn with_document<T>(
    text: &str,
    folder: &Path,
    read: impl FnOnce(Field) -> Result<T>,
) -> Result<T> {
    let text = text::normalise(text);
    let source = Source { text: &text, folder };
    let table = DeTable::parse(&text).map_err(|error| source.syntax_error(&error))?;
    if table.get_ref().is_empty() {
        return Err(ConfigError::new("the file has no settings", "start from one of the examples"));
    }
    let root = Spanned::new(0..0, DeValue::Table(table.into_inner()));
    read(Field { source: &source, key: "", value: &root })
}

/// One value, with the key that it stands under.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    source: &'a Source<'a>,
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Field<'a> {
    pub fn line(self) -> usize {
        self.source.line_at(self.value.span().start)
    }

    pub fn error(self, cause: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        let error = ConfigError::new(cause, fix);
        if self.key.is_empty() { error } else { error.on_line(self.line()) }
    }

    fn wrong_type(self, wanted: &str, fix: impl Into<String>) -> ConfigError {
        let found = match self.value.get_ref() {
            DeValue::String(_) => "text",
            DeValue::Integer(_) => "a number",
            DeValue::Float(_) => "a fraction",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        self.error(format!("`{}` must be {wanted}, not {found}", self.key), fix)
    }

    pub fn is_text(self) -> bool {
        self.value.get_ref().is_str()
    }

    pub fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    pub fn child(self, key: &'a str) -> Option<Self> {
        Some(Self { key, value: self.value.get_ref().get(key)?, ..self })
    }

    pub fn text(self) -> Result<&'a str> {
        let text = self.value.get_ref().as_str();
        let text = text.ok_or_else(|| self.wrong_type("text", "put it in double quotes"))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            let cause = format!("`{}` has a character from a legacy code page", self.key);
            return Err(self.error(cause, "save the file as UTF-8"));
        }
        Ok(text)
    }

    pub fn path(self) -> Result<PathBuf> {
        match self.text()? {
            "" => Err(self.error(format!("`{}` is empty", self.key), "give a path")),
            path => Ok(self.source.folder.join(path)),
        }
    }

    pub fn flag(self) -> Result<bool> {
        let flag = self.value.get_ref().as_bool();
        flag.ok_or_else(|| self.wrong_type("true or false", "write true or false, without quotes"))
    }

    pub fn number<N>(self, range: RangeInclusive<N>) -> Result<N>
    where
        N: TryFrom<i64> + PartialOrd + Display,
    {
        let fix = || format!("write a number from {} to {}", range.start(), range.end());
        let Some(digits) = self.value.get_ref().as_integer() else {
            return Err(self.wrong_type("a whole number", fix() + ", without quotes"));
        };
        i64::from_str_radix(digits.as_str(), digits.radix())
            .ok()
            .and_then(|number| N::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.error(format!("`{}` = {digits} is out of range", self.key), fix()))
    }

    /// One of a few words, in any case.
    pub fn choice<T: Copy>(self, options: &[(&str, T)]) -> Result<T> {
        let word = self.text()?;
        let known = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
        known.map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<&str> = options.iter().map(|&(name, _)| name).collect();
            self.error(format!("`{}` cannot be {word:?}", self.key), suggest(word, &names))
        })
    }

    pub fn list(self, limit: usize) -> Result<Vec<Self>> {
        let Some(items) = self.value.get_ref().as_array() else {
            let fix = if self.is_table() {
                "start each entry with double brackets, [[ ]], instead of single ones".to_owned()
            } else {
                format!("put it in square brackets: {} = [ ... ]", self.key)
            };
            return Err(self.wrong_type("a list", fix));
        };
        if items.len() > limit {
            let cause = format!("`{}` has {} entries", self.key, items.len());
            return Err(self.error(cause, format!("keep at most {limit}")));
        }
        Ok(items.iter().map(|value| Self { value, ..self }).collect())
    }

    /// As [`Self::set`], where one item may also stand without the brackets.
    pub fn one_or_more<T>(self, limit: usize, read: impl Fn(Self) -> Result<T>) -> Result<Vec<T>>
    where
        T: Clone + Eq + Hash + Display,
    {
        match self.value.get_ref().is_array() {
            true => self.not_empty()?.set(limit, read),
            false => read(self).map(|item| vec![item]),
        }
    }

    /// A list in which no item comes twice.
    pub fn set<T>(self, limit: usize, read: impl Fn(Self) -> Result<T>) -> Result<Vec<T>>
    where
        T: Clone + Eq + Hash + Display,
    {
        let mut seen = Claims::default();
        let read_once = |field| {
            let item = read(field)?;
            seen.claim(item.clone(), field, format_args!("{item}"), "list it once")?;
            Ok(item)
        };
        self.list(limit)?.into_iter().map(read_once).collect()
    }

    pub fn not_empty(self) -> Result<Self> {
        if self.value.get_ref().as_array().is_some_and(|items| items.is_empty()) {
            return Err(self.error(format!("`{}` is empty", self.key), "give at least one entry"));
        }
        Ok(self)
    }

    /// A table that holds only the given keys.
    pub fn table(self, title: &'static str, keys: &[&str]) -> Result<Table<'a>> {
        let Some(table) = self.value.get_ref().as_table() else {
            return Err(self.wrong_type("a table", format!("write it as {title}")));
        };
        let unknown = table.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        if let Some(key) = unknown.min_by_key(|key| key.span().start) {
            let cause = format!("unknown key `{}` in {title}", key.get_ref().escape_debug());
            let line = self.source.line_at(key.span().start);
            return Err(ConfigError::new(cause, suggest(key.get_ref(), keys)).on_line(line));
        }
        Ok(Table { field: self, title })
    }

    /// A table whose keys [`Self::table`] has already checked.
    pub fn checked_table(self, title: &'static str) -> Table<'a> {
        Table { field: self, title }
    }
}

#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub field: Field<'a>,
    title: &'static str,
}

impl<'a> Table<'a> {
    pub fn get(self, key: &'a str) -> Option<Field<'a>> {
        self.field.child(key)
    }

    /// `example` is a value to show if the key is missing.
    pub fn require(self, key: &'a str, example: &str) -> Result<Field<'a>> {
        self.get(key).ok_or_else(|| {
            let cause = format!("{} has no `{key}`", self.title);
            self.field.error(cause, format!("add it, as in: {key} = {example}"))
        })
    }

    pub fn optional<T>(
        self,
        key: &'a str,
        read: impl FnOnce(Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn flag(self, key: &'a str, default: bool) -> Result<bool> {
        Ok(self.optional(key, Field::flag)?.unwrap_or(default))
    }

    pub fn number<N>(self, key: &'a str, range: RangeInclusive<N>, default: N) -> Result<N>
    where
        N: TryFrom<i64> + PartialOrd + Display,
    {
        Ok(self.optional(key, |field| field.number(range))?.unwrap_or(default))
    }

    pub fn choice<T: Copy + Default>(self, key: &'a str, options: &[(&str, T)]) -> Result<T> {
        Ok(self.optional(key, |field| field.choice(options))?.unwrap_or_default())
    }

    /// The entries of a `[[key]]` section; none if it is left out.
    pub fn entries(self, key: &'a str, limit: usize) -> Result<Vec<Field<'a>>> {
        Ok(self.optional(key, |field| field.list(limit))?.unwrap_or_default())
    }

    /// Refuses keys that would do nothing, because `needed` is missing.
    pub fn refuse_without(self, keys: &[&'a str], needed: &str) -> Result<()> {
        keys.iter().find_map(|key| self.get(key)).map_or(Ok(()), |field| {
            let cause = format!("`{}` has no effect without {needed}", field.key);
            Err(field.error(cause, format!("add {needed}, or remove `{}`", field.key)))
        })
    }
}

/// Things that may be used once only, each with the place of its first use.
pub struct Claims<'a, T>(HashMap<T, Field<'a>>);

impl<T> Default for Claims<'_, T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<'a, T: Eq + Hash> Claims<'a, T> {
    pub fn claim(&mut self, thing: T, by: Field<'a>, name: impl Display, fix: &str) -> Result<()> {
        self.0.insert(thing, by).map_or(Ok(()), |first| {
            Err(by.error(format!("{name} is already used on line {}", first.line()), fix))
        })
    }
}

/// The nearest of `known` to `word`, or all of them if none is near.
pub fn suggest(word: &str, known: &[&str]) -> String {
    const LISTED: usize = 32;
    let word: String = word.to_lowercase().chars().take(64).collect();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.8 => format!("did you mean `{name}`?"),
        _ if known.len() > LISTED => format!("use one of: {}, ...", known[..LISTED].join(", ")),
        _ => format!("use one of: {}", known.join(", ")),
    }
}
