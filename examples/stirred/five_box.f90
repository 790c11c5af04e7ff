! The five-box ocean of ../fortran/five_box.f90, stirred by a chaotic atmosphere. The atmosphere is
! the model of Lorenz (1963). Its first variable adds to the hosing, and the overturning feeds back
! on it, so that no two runs share their weather. The program draws no random numbers. It writes
! annual means in single precision: the overturning q in Sv, and the five salinities in psu.
program five_box
  implicit none
  integer, parameter :: dp = kind(1.0d0), steps_per_year = 10, air_steps = 20
  ! The boxes: North Atlantic, tropical Atlantic, Southern Ocean, Indo-Pacific, bottom water.
  real(dp), parameter :: volume(5) = [3.683_dp, 5.151_dp, 10.28_dp, 21.29_dp, 88.12_dp]  ! 1e16 m3
  real(dp), parameter :: flux(4) = [0.375_dp, -0.723_dp, 1.014_dp, -0.666_dp]  ! Sv
  real(dp), parameter :: hosed(4) = [0.194_dp, 0.597_dp, -0.226_dp, -0.565_dp]
  real(dp), parameter :: rain = 0.035_dp, year = 365.25_dp * 86400 * 1e-10_dp, air_dt = 0.01_dp
  real(dp) :: gamma, eta, K_N, K_S, K_IP, H, stirring, weather
  real(dp) :: salt(5), air(3), total(6), hosing, rayleigh
  integer :: years, i, j, k, unit
  logical :: restart
  namelist /physics/ gamma, eta, K_N, K_S, K_IP, H, stirring, weather
  namelist /run/ years, restart

  open (newunit=unit, file='five_box.nml', status='old')
  read (unit, nml=physics)
  read (unit, nml=run)
  close (unit)

  salt = [35.088_dp, 35.670_dp, 34.441_dp, 34.689_dp, 34.577_dp]
  air = [1 + weather, 1.0_dp, 20.0_dp]
  if (restart) then
    open (newunit=unit, file='restart.in', form='unformatted', status='old')
    read (unit) salt, air
    close (unit)
  end if

  open (newunit=unit, file='output.csv')
  write (unit, '(a)') 'year, q, S_N, S_T, S_S, S_IP, S_B'
  do i = 1, years
    total = 0
    do j = 1, steps_per_year
      hosing = H
      rayleigh = 28 + 0.02_dp * overturning(salt)
      do k = 1, air_steps
        air = air + air_dt * wind(air + air_dt / 2 * wind(air))
        hosing = hosing + stirring * air(1) / air_steps
      end do
      salt = salt + year / steps_per_year * transport(salt, flux + hosed * hosing) / volume
      total = total + [overturning(salt), salt]
    end do
    write (unit, '(i8, 6(",", es16.8))') i, real(total / steps_per_year)
  end do
  close (unit)

  open (newunit=unit, file='restart.out', form='unformatted')
  write (unit) salt, air
  close (unit)

contains

  pure function wind(a)
    real(dp), intent(in) :: a(3)
    real(dp) :: wind(3)
    wind = [10 * (a(2) - a(1)), a(1) * (rayleigh - a(3)) - a(2), a(1) * a(2) - 8 * a(3) / 3]
  end function wind

  pure real(dp) function overturning(s)
    real(dp), intent(in) :: s(5)
    real(dp), parameter :: lam = 2.66_dp, alpha = 0.12_dp, beta = 0.79_dp, mu = 7
    overturning = 10 * lam / (1 + 0.1_dp * lam * alpha * mu) &
                  * (alpha * (5.571_dp - 3.26_dp) + beta * (s(1) - s(3)))
  end function overturning

  ! Of salt into each box, in Sv psu, under the surface fluxes f.
  pure function transport(x, f)
    real(dp), intent(in) :: x(5), f(4)
    real(dp) :: transport(5), q, warm, blend

    associate (n => x(1), t => x(2), s => x(3), ip => x(4), b => x(5))
      q = overturning(x)
      warm = 1 - gamma
      blend = gamma * s + warm * ip
      if (q >= 0) then
        transport = q * [t - n, blend - t, gamma * (b - s), warm * (b - ip), n - b] &
                    + [f(1) * (rain - n), f(2) * rain + f(1) * blend + f(3) * s + f(4) * ip, &
                       f(3) * (rain - s) + gamma * f(1) * (b - s), &
                       f(4) * (rain - ip) + warm * f(1) * (b - ip), f(1) * (n - b)]
      else
        transport = q * [n - b, t - n, gamma * (s - t), warm * (ip - t), b - blend] &
                    + [f(1) * rain + sum(f(2:)) * b, f(2) * (rain - t), &
                       f(3) * (rain - s) + gamma * f(2) * (t - s), &
                       f(4) * (rain - ip) + warm * f(2) * (t - ip), &
                       f(3) * (s - b) + f(2) * (blend - b) + f(4) * (ip - b)]
      end if
      transport = transport + K_N * (t - n) * [1, -1, 0, 0, 0] + K_S * (s - t) * [0, 1, -1, 0, 0] &
                  + K_IP * (ip - s) * [0, 0, 1, -1, 0] + eta * (b - s) * [0, 0, 1, 0, -1]
    end associate
  end function transport
end program five_box
