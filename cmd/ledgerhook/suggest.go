package main

import (
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// maxSuggestions is the most names that one error suggests.
const maxSuggestions = 3

// synonyms returns the groups of words that people use for one command or flag.
func synonyms() [][]string {
	return [][]string{
		{"list", "ls", "all"},
		{"get", "show", "describe", "info", "view", "inspect"},
		{"create", "add", "new", "set"},
		{"update", "edit", "change", "set"},
		{"delete", "remove", "rm", "del", "revoke"},
		{"pause", "disable", "stop"},
		{"resume", "enable", "unpause"},
		{"serve", "start", "run", "server"},
		{"settings", "config", "env"},
		{"endpoints", "webhooks", "webhook"},
		{"publish", "send", "emit"},
		{"retry", "resend"},
		{"trace", "find", "search"},
		{"events", "event", "type", "types", "log", "logs"},
		{"json", "output", "o"},
		{"yes", "force", "f"},
		{"since", "from", "after"},
		{"until", "to", "before"},
		{"outcome", "status", "state"},
		{"retries", "retry-count"},
		{"when", "condition"},
		{"tenant", "instance", "t"},
	}
}

// nearest returns the names that typed most probably stands for, or none if no name is close.
func nearest(typed string, names []string) (best []string) {
	typed = strings.ReplaceAll(keyword(typed), "_", "-")
	least := 1 + min(2, (len(typed)+1)/3)
	for _, name := range names {
		distance := distanceTo(typed, strings.ReplaceAll(strings.ToLower(name), "_", "-"))
		switch {
		case distance < least:
			best, least = []string{name}, distance
		case distance == least && len(best) > 0 && len(best) < maxSuggestions:
			best = append(best, name)
		}
	}
	return best
}

// distanceTo counts the edits from typed to name. A synonym counts as none, and an abbreviation or letters in the
// wrong order as one.
func distanceTo(typed, name string) int {
	if slices.ContainsFunc(synonyms(), func(group []string) bool { return slices.Contains(group, typed) && slices.Contains(group, name) }) {
		return 0
	}
	distance := levenshtein.ComputeDistance(typed, name)
	isShort := len(typed) >= 3 && (strings.HasPrefix(name, typed) || strings.HasPrefix(typed, name+"-"))
	isShuffled := distance == 2 && slices.Equal(slices.Sorted(slices.Values([]byte(typed))), slices.Sorted(slices.Values([]byte(name))))
	if isShort || isShuffled {
		return min(distance, 1)
	}
	return distance
}

// didYouMean returns the end of an error's sentence, or "" if there is nothing to suggest.
func didYouMean(suggestions []string) string {
	if len(suggestions) == 0 {
		return ""
	}
	return "; did you mean " + strings.Join(suggestions, " or ") + "?"
}

func subcommandNames(command *cobra.Command) (names []string) {
	for _, sub := range command.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	return names
}

// suggestCommands returns the command lines that words, which follow parent and start with an unknown one, may stand for.
func suggestCommands(parent *cobra.Command, words []string) (lines []string) {
	add := func(path ...string) { lines = append(lines, "'"+parent.CommandPath()+" "+strings.Join(path, " ")+"'") }
	// The words may be the wrong way round, as in "list endpoints".
	if len(words) > 1 {
		for _, name := range nearest(words[1], subcommandNames(parent)) {
			group, _, _ := parent.Find([]string{name}) // name is one of its subcommands
			for _, verb := range nearest(words[0], subcommandNames(group)) {
				add(name, verb)
			}
		}
	}
	if len(lines) > 0 {
		return lines
	}
	// The group may have been left out, as in "retry".
	for _, group := range parent.Commands() {
		if slices.Contains(subcommandNames(group), keyword(words[0])) {
			add(group.Name(), keyword(words[0]))
		}
	}
	if len(lines) == 0 {
		for _, name := range nearest(words[0], subcommandNames(parent)) {
			add(name)
		}
	}
	return lines[:min(len(lines), maxSuggestions)]
}

func suggestFlags(command *cobra.Command, typed string) []string {
	var names []string
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			names = append(names, flag.Name)
		}
	})
	suggestions := nearest(typed, names)
	for i, name := range suggestions {
		suggestions[i] = "--" + name
	}
	return suggestions
}
