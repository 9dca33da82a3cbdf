package terminal

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"strings"
)

// maxReply is the most bytes that Ask reads.
const maxReply = 4096

// Ask prints a question to out, and reports whether the next line of in is "y" or "yes", in any letter case.
// Any other line, and the end of the input, mean no. If ctx ends first, the read of in is abandoned.
func Ask(ctx context.Context, in io.Reader, out io.Writer, question string) (bool, error) {
	fmt.Fprint(out, question, " [y/N] ")
	replies := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(io.LimitReader(in, maxReply)).ReadString('\n') // what was read before an error is still the reply
		replies <- line
	}()
	select {
	case <-ctx.Done():
		fmt.Fprintln(out)
		return false, context.Cause(ctx)
	case line := <-replies:
		if !strings.HasSuffix(line, "\n") {
			fmt.Fprintln(out)
		}
		reply := strings.ToLower(strings.TrimSpace(line))
		return reply == "y" || reply == "yes", nil
	}
}
