package supervise

import "context"

// Blocking is embedded by a Task whose try is a blocking call, and gives it Stop.
// It costs a goroutine for each try that runs, so it suits Tasks that are few.
type Blocking struct{ cancel context.CancelFunc }

// Go is for Task.Start. It runs try, and exits with what that returns.
func (b *Blocking) Go(job *Job, try func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	b.cancel = cancel
	go func() {
		defer cancel()
		job.Exit(try(ctx))
	}()
}

// Stop cancels the context of the running try.
func (b *Blocking) Stop() { b.cancel() }
