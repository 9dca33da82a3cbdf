package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAWrongCommandLineIsExplainedAndExitsWith2(t *testing.T) {
	for line, want := range map[string]string{
		"statsu":                       `there is no command "statsu"; did you mean 'ledgerhook status'?`,
		"STATUS":                       `did you mean 'ledgerhook status'?`,
		"endpoint list --tenant a":     `did you mean 'ledgerhook endpoints'?`,
		"list hooks":                   `did you mean 'ledgerhook hooks list'?`,
		"retry":                        `'ledgerhook deliveries retry' or 'ledgerhook failed retry'`,
		"config":                       `did you mean 'ledgerhook settings'?`,
		"zzzzzz":                       "there is no command \"zzzzzz\"\n",
		"endpoints":                    "endpoints needs a subcommand: ack, ",
		"endpoints ls --tenant a":      `endpoints has no subcommand "ls"; did you mean 'ledgerhook endpoints list'?`,
		"hooks zzzzzz":                 "it has create, delete, get, list, update",
		"damage acept":                 `did you mean 'ledgerhook damage accept'?`,
		"status --tennant a":           "status has no flag --tennant; did you mean --tenant?",
		"status -json":                 "status has no flag -json; did you mean --json?",
		"events list --type a":         "did you mean --events?",
		"status --tenant":              "--tenant needs a value",
		"status ---json":               "two dashes",
		"endpoints get":                "endpoints get needs ID, as in 'ledgerhook endpoints get ID'",
		"deliveries get global":        "deliveries get needs SEQUENCE,",
		"endpoints get a b":            `endpoints get takes only ID, but got "b"`,
		"status whep_1":                "put --endpoint before it",
		"status --watch no":            "did you mean --watch=no?",
		"events list --since 2h ago":   "put that value in quotes",
		"events list --limit ten":      `--limit: "ten" is not a whole number`,
		"skip --seq -1":                `--seq: "-1" is not a whole number of 0 or more`,
		"status --json=maybe":          `--json: "maybe" is neither yes nor no`,
		"skip --seq 1":                 "skip needs --endpoint (",
		"endpoints create":             "endpoints create needs --url or --mode",
		"listen --forward a --addr b":  "--addr and --forward cannot be used together",
		"hooks create --type psot":     "is not one of pre, post; did you mean post?",
		"monitors create --when a<1":   "is not one of balance, ",
		"monitors create --when <1,50": "without commas or a currency",
		"bench zzzzzz":                 `"zzzzzz" is not one of `,
	} {
		var errOut strings.Builder
		assert.Equal(t, exitUsage, execute(t.Context(), strings.Fields(line), &errOut), line)
		assert.Contains(t, errOut.String(), want, line)
	}
}

func eachCommand(command *cobra.Command, visit func(*cobra.Command)) {
	visit(command)
	for _, sub := range command.Commands() {
		eachCommand(sub, visit)
	}
}

// A flag that is added with one of pflag's own parsers for durations would not take "1w", and so fails here.
func TestEveryFlagReadsValuesAsPeopleTypeThem(t *testing.T) {
	accepted := map[string][]string{
		"bool":     {"yes", "NO", "On", "true", "0"},
		"duration": {"1w", "1d12h", "2 Hours", "500ms", "30", "0", "0.5"},
		"time":     {"Yesterday", "1w", "1d12h", "2 hours", "2026-12-01", "2026-12-01 10:00:00+01"},
	}
	eachCommand(newRoot(), func(command *cobra.Command) {
		command.Flags().VisitAll(func(flag *pflag.Flag) {
			for _, text := range accepted[flag.Value.Type()] {
				assert.NoError(t, flag.Value.Set(text), "%s --%s", command.CommandPath(), flag.Name)
			}
			if word, ok := map[string]string{"format": "raw", "mode": "pull", "signing": "hmac", "outcome": "failed", "trigger": "edge", "only": "hooks"}[flag.Name]; ok {
				require.NoError(t, flag.Value.Set(strings.ToUpper(word)))
				assert.Equal(t, word, flag.Value.String(), "%s --%s", command.CommandPath(), flag.Name)
			}
		})
	})
}

func TestAConditionIsReadExactly(t *testing.T) {
	for text, want := range map[string]string{
		"balance < 100.50":                     "balance < 100.50",
		"Inflight debit-balance>=+007":         "inflight_debit_balance >= 7",
		" <> -0.10 ":                           "balance != -0.10",
		"balance = 0":                          "balance = 0",
		"balance<=123456789012345678901.00001": "balance <= 123456789012345678901.00001",
	} {
		var flag conditionFlag
		require.NoError(t, flag.Set(text), text)
		assert.Equal(t, want, flag.condition.Field+" "+flag.condition.Operator+" "+string(flag.condition.Value))
	}
	for _, text := range []string{"", "balance", "balance < ", "balance < 1,000", "balance < $5", "balance =< 5", "balance < 1 000", "balance < 5 USD"} {
		assert.Error(t, new(conditionFlag).Set(text), text)
	}
}
