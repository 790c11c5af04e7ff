! Stommel's two-box ocean, in Cessi's (1994) form: y is the salinity contrast.
!   dy/dt = freshwater - y (mixing + advection (1 - y)^2)
! Usage: stommel NAMELIST
program stommel
  implicit none
  integer, parameter :: dp = kind(1.0d0)
  real(dp), parameter :: dt = 0.02_dp, amplitude = 1.0e-4_dp, pi = acos(-1.0_dp)
  real(dp) :: freshwater, mixing, advection, noise, y, u(2)
  integer :: steps, seed, restart, i, n, unit
  character(len=1024) :: path
  namelist /physics/ freshwater, mixing, advection
  namelist /run/ steps, seed, noise, restart

  call get_command_argument(1, path)
  open (newunit=unit, file=path, status='old')
  read (unit, nml=physics)
  read (unit, nml=run)
  close (unit)

  call random_seed(size=n)
  call random_seed(put=[(ieor(seed, 7919 * i), i=1, n)])
  do i = 1, 32  ! Similar seeds give similar first numbers.
    call random_number(u)
  end do

  y = 0.2_dp
  if (restart == 1) then
    open (newunit=unit, file='restart.in', status='old')
    read (unit, *) y
    close (unit)
  end if

  open (newunit=unit, file='output.csv')
  write (unit, '(a)') 'step, y'
  do i = 1, steps
    call random_number(u)
    y = y + dt * (freshwater - y * (mixing + advection * (1 - y)**2))
    y = y + noise * amplitude * sqrt(-2 * dt * log(1 - u(1))) * cos(2 * pi * u(2))
    write (unit, '(i10, ",", d25.17)') i, y
  end do
  close (unit)

  open (newunit=unit, file='restart.out')
  write (unit, '(es25.17)') y
  close (unit)
end program stommel
