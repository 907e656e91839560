//! Names for signals in code, which allows fewer characters than a task file.

use std::collections::HashSet;

/// Gives no name twice, in either case.
#[doc(hidden)]
#[derive(Default)]
pub struct Identifiers(HashSet<String>);

/// Words of lower-case letters and digits. The first starts with a letter.
#[doc(hidden)]
pub struct Identifier(Vec<String>);

impl Identifiers {
    pub fn make(&mut self, name: &str) -> Identifier {
        let words =
            name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let mut words: Vec<_> = words.map(str::to_ascii_lowercase).collect();
        if !words.first().is_some_and(|word| word.starts_with(|c: char| c.is_ascii_alphabetic())) {
            words.insert(0, "signal".into());
        }
        let (stem, mut number) = (words.concat(), self.0.len());
        if !self.0.insert(stem.clone()) {
            while !self.0.insert(format!("{stem}{number}")) {
                number += 1;
            }
            words.push(number.to_string());
        }
        Identifier(words)
    }
}

impl Identifier {
    pub fn snake_case(&self) -> String {
        self.0.join("_")
    }

    pub fn camel_case(&self) -> String {
        self.0.iter().map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect()
    }
}
