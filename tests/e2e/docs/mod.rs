//! Holds the manual to the program: its config examples, its recipes and its links.

mod config_examples;
mod links;
mod recipes;
