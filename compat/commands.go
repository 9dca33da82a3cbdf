package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
)

//go:embed testdata/probe.go
var probeSource string

// A probed is what the binary says about itself.
type probed struct {
	Commands []command
	// Settings are the keys that some command reads, without their prefix.
	Settings []string
}

type command struct {
	Path    string
	Aliases []string
	// Words are the arguments that it knows by name, and Counts the numbers of arguments, up to two, that it accepts.
	Words  []string
	Counts []int
	Flags  []commandFlag
}

type commandFlag struct {
	Name, Shorthand, Type, Default string
	Required                       bool
}

// buildAndProbe builds the tree's binary with one more file, which prints the commands and
// the settings when COMPAT_PROBE is set. The tree itself is not changed.
func buildAndProbe(ctx context.Context, tree, binary string) (p probed, err error) {
	inTree, err := filepath.Abs(filepath.Join(tree, "cmd/ledgerhook/compatprobe.go"))
	if err != nil {
		return p, err
	}
	source, overlay := binary+"-probe.go", binary+"-overlay.json"
	if err := writeFile(source, probeSource); err != nil {
		return p, err
	}
	if err := writeFile(overlay, fmt.Sprintf(`{"Replace": {%q: %q}}`, inTree, source)); err != nil {
		return p, err
	}
	build := exec.CommandContext(ctx, "go", "build", "-overlay", overlay, "-ldflags=-s -w", "-o", binary, "./cmd/ledgerhook") //nolint:gosec // our own temporary files
	build.Dir = filepath.Join(inTree, "../../..")
	if out, err := build.CombinedOutput(); err != nil {
		return p, fmt.Errorf("build ledgerhook with compat/testdata/probe.go: %w\n%s", err, out)
	}
	probe := exec.CommandContext(ctx, binary)
	probe.Env = []string{"COMPAT_PROBE=1"}
	out, err := probe.Output()
	if err == nil {
		err = json.Unmarshal(out, &p)
	}
	if err != nil {
		return p, fmt.Errorf("list the commands and settings: %w", err)
	}
	return p, nil
}

func commandFacts(commands []command) facts {
	f := facts{}
	for _, c := range commands {
		owner := "command " + c.Path
		f[owner] = ""
		for _, alias := range c.Aliases {
			f.add(owner, "alias "+alias, "")
		}
		for _, word := range c.Words {
			f.add(owner, "argument "+word, "")
		}
		for _, n := range c.Counts {
			f.add(owner, fmt.Sprint("argument count ", n), "")
		}
		for _, flag := range c.Flags {
			f.add(owner, "flag --"+flag.Name, fmt.Sprintf("%s, default %q", flag.Type, flag.Default))
			if flag.Shorthand != "" {
				f.add(owner, "shorthand -"+flag.Shorthand, "--"+flag.Name)
			}
			if flag.Required {
				f.add(owner, requires+"--"+flag.Name, "")
			}
		}
	}
	return f
}
