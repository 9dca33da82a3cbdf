package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// This file rewords cobra's and pflag's errors. It accepts and refuses the same command lines as they do.

// usePlainErrors makes command and all of its subcommands explain a wrong command line in plain words.
func usePlainErrors(command *cobra.Command) {
	command.SetFlagErrorFunc(explainFlagError)
	usePlainValues(command.Flags())
	if accepts := command.Args; accepts != nil {
		command.Args = func(command *cobra.Command, args []string) error {
			err := accepts(command, args)
			if err == nil || errors.As(err, new(usageError)) {
				return err
			}
			return explainArguments(command, args, accepts)
		}
	}
	for _, sub := range command.Commands() {
		usePlainErrors(sub)
	}
}

// explainUnknownCommand rewords the error that cobra gives, before it reads any flag, when the first word of args is
// not a command. It returns any other error as it is.
func explainUnknownCommand(root *cobra.Command, args []string, err error) error {
	for i, arg := range args {
		if strings.HasPrefix(err.Error(), fmt.Sprintf("unknown command %q for %q", arg, root.Name())) {
			return unknownCommand(root, args[i:])
		}
	}
	return err
}

func unknownCommand(parent *cobra.Command, words []string) error {
	suggestion := didYouMean(suggestCommands(parent, words))
	if !parent.HasParent() {
		return usagef("there is no command %.40q%s", words[0], suggestion)
	}
	if suggestion == "" {
		suggestion = "; it has " + strings.Join(subcommandNames(parent), ", ")
	}
	return usagef("%s has no subcommand %.40q%s", commandName(parent), words[0], suggestion)
}

// commandName returns the command's path without the program's name, such as "endpoints get".
func commandName(command *cobra.Command) string {
	return strings.TrimPrefix(command.CommandPath(), command.Root().Name()+" ")
}

// explainArguments says what is wrong with args, which accepts has refused. The names of the arguments come from the
// command's Use.
func explainArguments(command *cobra.Command, args []string, accepts cobra.PositionalArgs) error {
	if command.HasSubCommands() && len(args) > 0 {
		return unknownCommand(command, args)
	}
	for _, arg := range args {
		if len(command.ValidArgs) > 0 && !slices.Contains(command.ValidArgs, arg) {
			return usageError{error: notOneOf(arg, command.ValidArgs)}
		}
	}
	name, wanted := commandName(command), strings.Fields(command.Use)[1:]
	for allowed, extra := range slices.Backward(args) {
		if accepts(command, args[:allowed]) != nil {
			continue
		}
		takes := "takes no arguments"
		if allowed > 0 {
			takes = "takes only " + strings.Join(wanted, " ")
		}
		return usagef("%s %s, but got %.40q%s", name, takes, extra, extraArgumentHint(command, extra))
	}
	missing := wanted[min(len(args), len(wanted)):]
	return usagef("%s needs %s, as in '%s %s'", name, strings.Join(missing, " and "), command.Parent().CommandPath(), command.Use)
}

// extraArgumentHint guesses what an argument that the command does not take was meant for.
func extraArgumentHint(command *cobra.Command, arg string) string {
	var switches []string
	hasSpacedValue := false
	command.Flags().Visit(func(flag *pflag.Flag) {
		if flag.Value.Type() == "bool" {
			switches = append(switches, "--"+flag.Name+"="+arg)
		} else {
			hasSpacedValue = true
		}
	})
	has := func(name string) bool { return command.Flags().Lookup(name) != nil && !command.Flags().Changed(name) }
	_, notSwitch := settings.ParseSwitch(arg)
	switch {
	case notSwitch == nil && len(switches) > 0:
		return didYouMean(switches)
	case has("endpoint") && (arg == "global" || strings.HasPrefix(arg, "whep_") || strings.HasPrefix(arg, "hook_")):
		return "; put --endpoint before it"
	case has("url") && strings.HasPrefix(arg, "http"):
		return "; put --url before it"
	case has(arg):
		return didYouMean([]string{"--" + arg})
	case hasSpacedValue:
		return "; if it is part of a flag's value, put that value in quotes"
	default:
		return ""
	}
}

func explainFlagError(command *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		return unknownFlag(command, unknown)
	}
	if bare, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return usagef("--%s needs a value (%s)", bare.GetFlag().Name, flagHelp(bare.GetFlag()))
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if invalid.GetFlag().Value.Type() == "stringSlice" {
			return usagef("--%s: write the values with commas between them, and without quotes inside", invalid.GetFlag().Name)
		}
		return usagef("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	if errors.As(err, new(*pflag.InvalidSyntaxError)) {
		return usagef("a flag is written with two dashes and its name, as in --help")
	}
	return err
}

func unknownFlag(command *cobra.Command, unknown *pflag.NotExistError) error {
	// A group has no flags, so the real mistake is its subcommand.
	if words := command.Flags().Args(); command.HasSubCommands() && len(words) > 0 {
		return unknownCommand(command, words)
	}
	name, dashes := unknown.GetSpecifiedName(), "--"
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		name, _, _ = strings.Cut(letters, "=")
		dashes = "-"
	}
	hint := didYouMean(suggestFlags(command, name))
	if hint == "" && command.HasSubCommands() && command.HasParent() {
		hint = "; its subcommands are " + strings.Join(subcommandNames(command), ", ")
	}
	return usagef("%s has no flag %s%.40s%s", commandName(command), dashes, name, hint)
}

func flagHelp(flag *pflag.Flag) string {
	_, help := pflag.UnquoteUsage(flag)
	return help
}

// flagList matches a list of names in one of cobra's errors about a group of flags.
var flagList = regexp.MustCompile(`\[([a-z0-9 -]+)\]`)

// checkFlags returns an error if a required flag is missing, or if flags are given that exclude each other.
func checkFlags(command *cobra.Command) error {
	var problems []error
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		if len(flag.Annotations[cobra.BashCompOneRequiredFlag]) > 0 && !flag.Changed {
			problems = append(problems, usagef("%s needs --%s (%s)", commandName(command), flag.Name, flagHelp(flag)))
		}
	})
	err := command.ValidateFlagGroups()
	if err == nil {
		return errors.Join(problems...)
	}
	// These errors have no types. One that is not recognized is shown as it is.
	lists := flagList.FindAllStringSubmatch(err.Error(), -1)
	names := func(list int, conjunction string) string {
		return "--" + strings.Join(strings.Fields(lists[list][1]), " "+conjunction+" --")
	}
	switch {
	case len(lists) == 1 && strings.HasPrefix(err.Error(), "at least one"):
		err = usagef("%s needs %s", commandName(command), names(0, "or"))
	case len(lists) == 2 && strings.Contains(err.Error(), "none of the others"):
		err = usagef("%s cannot be used together", names(1, "and"))
	}
	return errors.Join(append(problems, err)...)
}
