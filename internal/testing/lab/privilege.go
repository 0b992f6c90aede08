package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

// insideVariable marks a process that Enter started.
const insideVariable = "FLOWPM_LAB_USERNS"

// Permitted returns nil if this process may build a lab, or else the cure.
func Permitted() error {
	var trial Lab
	defer trial.Close()
	if _, err := trial.Host("trial"); err != nil {
		return needsSudo(err)
	}
	return nil
}

func needsSudo(cause error) error {
	return fmt.Errorf("the lab needs root or user namespaces, and has neither (%w): run it with sudo", cause)
}

// InUserNamespace reports whether Enter gave this process its privilege, which
// is then enough for nftables but not for eBPF.
func InUserNamespace() bool { return os.Getenv(insideVariable) != "" }

// Enter gets the privilege to build a lab; call it first thing in main. If the
// process lacks it, Enter runs the program again as root of a new user
// namespace, and exits with that copy's status instead of returning.
func Enter() error {
	if err := Permitted(); err == nil || InUserNamespace() {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self)
	cmd.Args = os.Args
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	runtime.LockOSThread() // Pdeathsig follows the thread
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return needsSudo(err)
	}
	os.Exit(relay(cmd)) //nolint:gocritic // the thread ends with the process
	return nil
}

// relay passes signals on to cmd, and returns its exit status.
func relay(cmd *exec.Cmd) int {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
	if !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // it may have just ended
		}
	}()
	err := cmd.Wait()
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode()
	}
	return 1
}
