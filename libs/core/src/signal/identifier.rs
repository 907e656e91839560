//! Names for signals in code, which allows fewer characters than a task file.

/// Words of lower-case letters and digits. The first starts with a letter.
pub struct Identifier(Vec<String>);

impl Identifier {
    /// A letter outside ASCII is a word of its own: `u` and its number.
    pub fn new(name: &str) -> Self {
        let spell = |c: char| match c {
            _ if c.is_ascii() => c.to_ascii_lowercase().to_string(),
            _ => format!(" u{:04x} ", u32::from(c)),
        };
        let spelt = String::from_iter(name.chars().map(spell));
        let words = spelt.split(|c: char| !c.is_ascii_alphanumeric());
        let mut words = Vec::from_iter(words.filter(|word| !word.is_empty()).map(String::from));
        if !words.first().is_some_and(|word| word.starts_with(|c: char| c.is_ascii_alphabetic())) {
            words.insert(0, "signal".into());
        }
        Self(words)
    }

    /// As in `wheel_speed`.
    pub fn snake_case(&self) -> String {
        self.0.join("_")
    }

    /// Two that are the same in snake case are the same in this too.
    pub fn camel_case(&self) -> String {
        self.0.iter().map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect()
    }
}
